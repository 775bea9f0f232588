"""A Trainer, whose steps, logs and checkpoints the controller joins."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

from torch import Tensor
from transformers import Trainer

from ..guarding.guard import Oversight
from ..measuring.probe import CannotSearch, Probe
from ..patches import StandIn
from ..run import guard_steps, search_steps
from . import trainer_internals as internals
from .accelerate import AccelerateHost
from .loop import Connection
from .trainer_average import TrainerAverage
from .trainer_card import remove_verdict_from_cards
from .trainer_log import TrainerLog
from .trainer_probe import TrainerProbe, mean_loss


class TrainerHost(AccelerateHost):
    def __init__(
        self,
        trainer: Trainer,
        loop: FrameType,
        *,
        save: Callable[[Path], None],
        catch_up: Callable[[], None],
        earlier: "TrainerHost | None",
    ) -> None:
        """`loop` is the frame that trains, and `save` writes AutoDrop's state into a checkpoint.

        `earlier` is the host of the last run, if that never got to its end.
        """
        super().__init__(trainer.accelerator)
        self.trainer = trainer
        self.resumes_from = internals.resumed_checkpoint(loop)
        self.output_dir = trainer.args.output_dir
        self.global_step = trainer.state.global_step
        self.log_history = trainer.state.log_history
        self.saves_tensors = not trainer.args.save_only_model
        self._loop: FrameType | None = loop
        self._save = save
        self._catch_up = catch_up
        self._probe: TrainerProbe | None = None
        self.is_on_policy = internals.is_on_policy(trainer)
        self._batches: list[Any] = []  # of the step that is under way, which Trainer holds too
        self._loss: Tensor | None = None
        self.was_over = False  # when it was resumed
        self._depth = 0  # of patched calls; an error that an outer one catches does not end the run
        self._event: str | None = None
        self._call_of_train = internals.call_of_train()
        if earlier is not None and earlier._call_of_train is self._call_of_train:
            self.earlier_attempt = earlier.run

    @property
    def attempts_left(self) -> int:
        return max(0, self.trainer.state.max_steps - self.trainer.state.global_step)

    @property
    def has_time_to_evaluate(self) -> bool:
        """Where a time limit leaves room for one evaluation, it is the last. The save comes only after it."""
        pauses = self.run.requests.spare_pauses
        return pauses is None or pauses >= (1 if self.run.is_finished else 2)

    def name_chosen_schedule(self, scheduler: Any) -> str | None:
        return internals.chosen_schedule(self.trainer)

    def make_probe(self) -> Probe | str:
        if self.is_on_policy:
            return f"{type(self.trainer).__name__} trains on the model's own samples, so its loss is no score"
        self._probe = TrainerProbe(self.trainer)
        return Probe(self._probe, self._probe.idle_steps)

    def oversee(self, probe: Probe | None) -> Oversight:
        return Oversight(is_strict=True, latest_batches=Probe(lambda: mean_loss(self.trainer, self._batches)))

    @contextmanager
    def ending_the_step(self) -> Iterator[Tensor | None]:
        """Gives its loss, where that means something."""
        try:
            yield self._loss
        finally:
            self._batches, self._loss = [], None

    def is_training(self) -> bool:
        return self._loop is not None and self._loop in internals.frames()

    def note_start(self) -> None:
        """Trainer takes one step before it asks whether to stop, also when it resumes a run that has ended."""
        self.was_over = not self.run.config.observe and (self.run.is_finished or not self.attempts_left)
        if self._probe is not None and self.run.schedule.search.is_on:
            try:
                self._probe.read_batches(self.run.schedule.search.last_step, self.run.ranks)
            except CannotSearch as error:
                search_steps.stop(self.run, str(error))

    def note_step(self) -> bool:
        """Returns whether Trainer has taken one since the last call."""
        before, self.global_step = self.global_step, self.trainer.state.global_step
        return self.global_step != before

    def connect(self, connection: Connection) -> None:
        self.run = connection.resumer.loaded_run()
        self._release = connection.release
        self._log = TrainerLog(self.trainer, self.run.log)
        self._average = TrainerAverage(self.trainer, connection.average, connection.resumer, self._catch_up)
        super().connect(connection)
        remove_verdict_from_cards(self.trainer)
        for owner, name, stand_in in self._stand_ins():
            self._patches.add(owner, name, stand_in)

    def disconnect(self) -> None:
        super().disconnect()
        self._loop = self._probe = None
        if self._event != "on_train_end":  # later callbacks have yet to get that
            self._log.close()

    def publish(self, values: dict[str, float], step: int) -> None:
        self._log.publish(values)

    def publish_once(self, values: dict[str, float], step: int) -> None:
        self._log.tell_trackers(values)

    def _stand_ins(self) -> Iterator[tuple[Any, str, StandIn]]:
        """All of Trainer that is patched for the length of a run."""
        trainer = self.trainer
        average = self._average
        yield trainer, "save_model", self._save_model
        if not self.is_on_policy:
            yield trainer, internals.TRAINING_STEP, self._training_step
        yield trainer, internals.BEST_MODEL_LOADER, average.load_best_model
        yield from ((trainer, name, self._log.while_saving) for name in internals.STATE_WRITERS)
        yield trainer.callback_handler, "call_event", self._call_event
        yield from ((trainer, name, self._releasing_on_error) for name in internals.loop_methods(trainer))
        if not self.run.config.observe:
            yield trainer, internals.CHECKPOINT_SAVER, self._with_finite_weights
            yield trainer, internals.RATE_GETTER, self._used_rate
            yield trainer, internals.empty_epoch(trainer)[0], self._unless_over
        if self.run.config.keep_average:
            yield from ((trainer, name, average.evaluate) for name in internals.EVALUATORS)
            yield trainer, internals.CHECKPOINT_SAVER, average.with_training_weights

    def _save_model(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """`on_save` would be too late: after the upload is queued, and after older checkpoints are deleted.

        But a subclass may call this on the main process alone, and sharded state then has to wait for `on_save`.
        """
        folder = internals.checkpoint_folder(self.trainer, args, kwargs)
        if folder is None or not (self.run.followed.layout.is_replicated or internals.all_ranks_are_saving()):
            return method(*args, **kwargs)
        return self._average.save_checkpoint_model(partial(self._save, folder), partial(method, *args, **kwargs))

    def _training_step(self, method: Callable[..., Any], model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        loss = method(model, inputs, *args, **kwargs)
        if isinstance(loss, Tensor) and loss.numel() == 1:
            value = loss.detach() if loss.requires_grad else loss
            self._loss = value if self._loss is None else self._loss + value
        if self.run.config.recover:
            self._batches.append(inputs)
        return loss

    def _with_finite_weights(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """A checkpoint that is not would take the place of a good one."""
        if internals.is_called_by_the_loop():  # a callback may save on one rank alone
            guard_steps.insist_on_finite_weights(self.run)
        return method(*args, **kwargs)

    def _unless_over(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return internals.empty_epoch(self.trainer)[1] if self.was_over else method(*args, **kwargs)

    def _used_rate(self, method: Callable[..., Any]) -> float:
        """A scheduler of the user's own need not report the rate that AutoDrop has set."""
        assert self.trainer.optimizer is not None
        return float(self.trainer.optimizer.param_groups[0]["lr"])

    def _call_event(self, method: Callable[..., Any], event: str, *args: Any, **kwargs: Any) -> Any:
        outer, self._event = self._event, event
        call = partial(self._releasing_on_error, method, event, *args, **kwargs)
        try:
            if event == "on_train_end":  # ahead of all callbacks, as some save the model there
                self._releasing_on_error(self._end)
            return self._log.with_latest_values(call) if event == "on_log" else call()
        finally:
            self._event = outer
            if event == "on_train_end":
                self._log.close()

    def _end(self) -> None:
        if not (self.run.config.observe or self.run.is_finished):  # a callback has stopped it
            guard_steps.insist_on_finite_weights(self.run)
        self._average.end()

    def _releasing_on_error(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Trainer tells its callbacks nothing of an error or of Ctrl-C."""
        self._depth += 1
        try:
            return method(*args, **kwargs)
        except BaseException:
            if self._depth == 1:
                self._release()
            raise
        finally:
            self._depth -= 1
