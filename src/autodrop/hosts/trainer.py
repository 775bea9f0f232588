"""A Trainer, whose steps, logs and checkpoints the controller joins."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

from transformers import Trainer

from ..averaged_model import AveragedModel
from ..patches import Patch, StandIn
from ..resuming import Resumer
from ..run import Run
from . import trainer_internals as internals
from .accelerate import AccelerateHost
from .trainer_average import TrainerAverage
from .trainer_log import TrainerLog


class TrainerHost(AccelerateHost):
    def __init__(
        self,
        trainer: Trainer,
        loop: FrameType,
        *,
        sets_the_rate: bool,
        save: Callable[[Path], None],
        catch_up: Callable[[], None],
        earlier: "TrainerHost | None",
    ) -> None:
        """`loop` is the frame that trains, and `save` writes AutoDrop's state into a checkpoint.

        `earlier` is the host of the last run, if that never got to its end.
        """
        super().__init__(trainer.accelerator)
        self.trainer = trainer
        self._sets_the_rate = sets_the_rate
        self._save = save
        self._catch_up = catch_up
        self._call_of_train = internals.call_of_train()
        if earlier is not None and earlier._call_of_train is self._call_of_train:
            self.earlier_attempt = earlier.run
        self.resumes_from = internals.resumed_checkpoint(loop)
        self.output_dir = trainer.args.output_dir
        self.global_step = trainer.state.global_step
        self.log_history = trainer.state.log_history
        self.saves_tensors = not trainer.args.save_only_model
        self._loop: FrameType | None = loop
        self._log = TrainerLog(trainer)
        self._interceptions: list[Patch] = []
        self._depth = 0  # of intercepted calls; an error that an outer one catches does not end the run
        self._event: str | None = None

    @property
    def attempts_left(self) -> int:
        return max(0, self.trainer.state.max_steps - self.trainer.state.global_step)

    @property
    def is_over(self) -> bool:
        """Trainer takes one step before it asks whether to stop, also when it resumes a run that has ended."""
        return self._sets_the_rate and (self.run.is_finished or not self.attempts_left)

    @property
    def has_time_to_evaluate(self) -> bool:
        """Where a time limit leaves room for one evaluation, it is the last. The save comes only after it."""
        pauses = self.run.requests.spare_pauses
        return pauses is None or pauses >= (1 if self.run.is_finished else 2)

    def name_chosen_schedule(self, scheduler: Any) -> str | None:
        return internals.chosen_schedule(self.trainer)

    def is_training(self) -> bool:
        return any(frame is self._loop for frame in internals.frames())

    def connect(self, save: Callable[[Any], None], load: Callable[[Any], None], release: Callable[[], None]) -> None:
        super().connect(save, load, release)
        trainer, self._release = self.trainer, release
        stand_ins: list[tuple[Any, str, StandIn]] = [
            (trainer, "save_model", self._save_model),
            *((trainer, name, self._with_whole_log) for name in internals.STATE_WRITERS),
            *((trainer, name, self._releasing_on_error) for name in internals.loop_methods(trainer)),
            (trainer.callback_handler, "call_event", self._call_event),
        ]
        if self._sets_the_rate:
            stand_ins.append((trainer, internals.RATE_GETTER, self._used_rate))
            stand_ins.append((trainer, internals.empty_epoch(trainer)[0], self._unless_over))
        self._interceptions = [Patch(*stand_in) for stand_in in stand_ins]
        self._log.take_out()

    def follow(self, run: Run, average: AveragedModel, resumer: Resumer) -> None:
        self.run = run
        self._average = TrainerAverage(self.trainer, average, resumer.load_running_average, self._catch_up)
        self._interceptions += self._average.intercept(is_resumed=self.resumes_from is not None)

    def disconnect(self) -> None:
        super().disconnect()
        for interception in self._interceptions:
            interception.remove()
        self._loop = None
        if self._event != "on_train_end":  # later callbacks have yet to get that
            self._log.put_back()

    def publish(self, values: dict[str, float], step: int) -> None:
        self._log.publish(values)

    def _save_model(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """`on_save` would be too late: after the upload is queued, and after older checkpoints are deleted."""
        if (folder := internals.checkpoint_folder(self.trainer, args, kwargs)) is None:
            return method(*args, **kwargs)
        return self._average.save_checkpoint_model(partial(self._save, folder), partial(method, *args, **kwargs))

    def _with_whole_log(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self._log.whole():
            return method(*args, **kwargs)

    def _unless_over(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return internals.empty_epoch(self.trainer)[1] if self.is_over else method(*args, **kwargs)

    def _used_rate(self, method: Callable[..., Any]) -> float:
        """A scheduler of the user's own need not report the rate that AutoDrop has set."""
        assert self.trainer.optimizer is not None
        return float(self.trainer.optimizer.param_groups[0]["lr"])

    def _call_event(self, method: Callable[..., Any], event: str, *args: Any, **kwargs: Any) -> Any:
        outer, self._event = self._event, event
        try:
            if event == "on_train_end":  # ahead of all callbacks, as some save the model there
                self._releasing_on_error(self._average.end)
            return self._releasing_on_error(method, event, *args, **kwargs)
        finally:
            self._event = outer
            if event == "on_train_end":
                self._log.put_back()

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
