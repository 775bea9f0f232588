"""A Trainer, whose steps, logs and checkpoints a run joins."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

from torch import Tensor
from transformers import Trainer

from ..guarding.guard import Oversight
from ..guarding.probe import Probe
from ..patches import StandIn
from ..rehearsal.muting import is_rehearsing
from ..reporting.tracking import Tracker
from . import trainer_internals as internals
from .accelerate import AccelerateHost
from .loop import Connection
from .trackers import of_callbacks
from .trainer_average import TrainerAverage
from .trainer_card import leave_later_cards_alone
from .trainer_log import TrainerLog
from .trainer_rehearsal import TrainerRehearsal
from .trainer_state import mean_loss

_SCORED_BATCHES = 8  # on a single small one, sound weights may lose by chance


class TrainerHost(AccelerateHost):
    has_offered_a_step = True
    why_no_rehearsal = "this Trainer has a loop of its own"

    def __init__(self, trainer: Trainer, loop: FrameType, *, earlier: "TrainerHost | None") -> None:
        """`loop` is the frame that trains. `earlier` is the host of the last run, if that never got to its end."""
        super().__init__(trainer.accelerator)
        self.trainer = trainer
        self.resumes_from = internals.resumed_checkpoint(loop)
        self.output_dir = trainer.args.output_dir
        self.global_step = trainer.state.global_step
        self.log_history = trainer.state.log_history
        self.saves_tensors = not trainer.args.save_only_model
        self._loop: FrameType | None = loop
        self._connection: Connection | None = None
        self._rehearsal: TrainerRehearsal | None = None
        self.saved_step: int | None = None
        self.is_on_policy = internals.is_on_policy(trainer)
        self.judge_in_mid_run = internals.judge_in_mid_run(trainer)
        self._batches: list[Any] = []  # of the latest step, which Trainer holds too, and more while the loss is up
        self._batches_are_of = -1
        self._first_batch: list[Any] = []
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

    def oversee(self, probe: Probe | None) -> Oversight:
        """A bad row makes sound weights look worse on the latest batches, and new data on the first. Never both."""
        own = (lambda: mean_loss(self.trainer, self._first_batch), lambda: mean_loss(self.trainer, self._batches))
        return Oversight(is_strict=True, probes=(probe,) if probe else own)

    def is_training(self) -> bool:
        return self._loop is not None and self._loop in internals.frames()

    def note_start(self) -> None:
        """Trainer takes one step before it asks whether to stop, also when it resumes a run that has ended."""
        self.was_over = not self.run.config.observe and (self.run.is_finished or not self.attempts_left)
        self.saved_step = self.global_step if self.was_over else None
        if self.is_on_policy:
            self.run.pass_over_the_rehearsal(internals.why_sampling_has_no_score(self.trainer))

    def catch_up(self) -> None:
        """Give the run a step that Trainer has taken since the last call."""
        before, self.global_step = self.global_step, self.trainer.state.global_step
        if self.global_step != before and self._connection is not None:
            try:
                self._connection.step(self._loss)
            finally:
                self._loss = None

    def save(self, folder: Path) -> None:
        assert self._connection is not None
        self.catch_up()  # a callback ahead of AutoDrop may save in its own on_step_end
        self._connection.save(folder)
        self.saved_step = self.global_step

    def connect(self, connection: Connection) -> None:
        self.run = connection.resumer.loaded_run()
        self._connection = connection
        self._rehearsal = TrainerRehearsal(self.trainer, self.run)
        self._log = TrainerLog(self.trainer, self.run.log)
        self._average = TrainerAverage(self.trainer, connection.average, connection.resumer, self.catch_up)
        super().connect(connection)
        leave_later_cards_alone(self.trainer)
        for owner, name, stand_in in self._stand_ins():
            self._patches.add(owner, name, stand_in)

    def disconnect(self) -> None:
        super().disconnect()
        self._loop = self._connection = self._rehearsal = None
        self._batches, self._first_batch = [], []
        if self._event != "on_train_end":  # later callbacks have yet to get that
            self._log.close()

    def publish(self, values: dict[str, float], step: int) -> None:
        self._log.publish(values)

    def trackers(self) -> Iterator[Tracker]:
        return of_callbacks(self.trainer.callback_handler.callbacks)

    def _stand_ins(self) -> Iterator[tuple[Any, str, StandIn]]:
        """All of Trainer that is patched for the length of a run."""
        trainer = self.trainer
        average = self._average
        yield trainer, "save_model", self._save_model
        if self._rehearsal is not None and self.run.rehearsal.is_due:
            yield trainer, "get_batch_samples", self._rehearsal.get_batch_samples
        yield trainer, internals.TRAINING_STEP, self._training_step
        yield trainer, internals.BEST_MODEL_LOADER, average.load_best_model
        yield from ((trainer, name, self._log.while_saving) for name in internals.STATE_WRITERS)
        if not self.run.config.observe:
            yield trainer, internals.AFTER_A_STEP, self._with_sound_weights
            for stopper in internals.early_stoppers(trainer):
                yield stopper, "check_metric_value", partial(self._with_patience, stopper)
        yield trainer.callback_handler, "call_event", self._call_event
        yield from ((trainer, name, self._releasing_on_error) for name in internals.loop_methods(trainer))
        if not self.run.config.observe:
            yield trainer, internals.RATE_GETTER, self._used_rate
            yield trainer, internals.empty_epoch(trainer)[0], self._unless_over
        if self.run.config.keep_average:
            yield from ((trainer, name, average.evaluate) for name in internals.EVALUATORS)
            yield trainer, internals.CHECKPOINT_SAVER, average.with_training_weights
            yield trainer, internals.REPORTER_TO_THE_SEARCH, average.with_training_weights

    def _save_model(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """`on_save` would be too late: after the upload is queued, and after older checkpoints are deleted.

        But a subclass may call this on the main process alone, and sharded state then has to wait for `on_save`.
        """
        folder = internals.checkpoint_folder(self.trainer, args, kwargs)
        if folder is None or not (self.run.followed.layout.is_replicated or internals.all_ranks_are_saving()):
            return method(*args, **kwargs)
        return self._average.save_checkpoint_model(partial(self.save, folder), partial(method, *args, **kwargs))

    def _training_step(self, method: Callable[..., Any], model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        if is_rehearsing():
            return method(model, inputs, *args, **kwargs)
        if self._batches_are_of != self.trainer.state.global_step:
            self._batches = [] if self.run.guard.jumped_at is None else self._batches[1 - _SCORED_BATCHES :]
            self._batches_are_of = self.trainer.state.global_step
        batch = copy.copy(inputs)  # a step may pop its labels
        if self.run.guard.recovers and not self.is_on_policy:
            self._batches.append(batch)
            self._first_batch = self._first_batch or [batch]
        try:
            loss = method(model, inputs, *args, **kwargs)
        except Exception:  # as torch's distributions raise on NaN
            if not self.run.mends_weights_that_are_not_finite():
                raise
            model.zero_grad()
            loss = method(model, copy.copy(batch), *args, **kwargs)
        if isinstance(loss, Tensor) and loss.numel() == 1 and not self.is_on_policy:
            value = loss.detach() if loss.requires_grad else loss
            self._loss = value if self._loss is None else self._loss + value
        return loss

    def _with_sound_weights(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """All ranks come here. Damaged weights would be judged, or take the place of a good checkpoint."""
        if self.trainer.control.should_evaluate or self.trainer.control.should_save:
            self.run.insist_on_sound_weights()
        return method(*args, **kwargs)

    def _with_patience(self, stopper: Any, method: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        """Steps that only make up for those that were undone set no new record, and say nothing against the run."""
        before = stopper.early_stopping_patience_counter
        method(*args, **kwargs)
        if self.run.guard.is_catching_up(self.run.steps):
            stopper.early_stopping_patience_counter = min(before, stopper.early_stopping_patience_counter)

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
            control = self._log.with_latest_values(call) if event == "on_log" else call()
            if event == "on_step_begin" and self._rehearsal is not None:
                self._releasing_on_error(self._rehearsal.rehearse_if_due)
            return control
        finally:
            self._event = outer
            if event == "on_train_end":
                self._log.close()

    def _end(self) -> None:
        if not (self.run.config.observe or self.run.is_finished):  # a callback has stopped it
            self.run.insist_on_sound_weights()
        self._average.end()
        self.run.give_verdict()  # while the trackers are open

    def _releasing_on_error(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Trainer tells its callbacks nothing of an error or of Ctrl-C."""
        self._depth += 1
        try:
            return method(*args, **kwargs)
        except BaseException:
            if self._depth == 1 and self._connection is not None and not is_rehearsing():  # a trial may fail
                self._connection.release()
            raise
        finally:
            self._depth -= 1
