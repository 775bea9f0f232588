"""Has a Trainer evaluate the running average, and end with the weights that it evaluated."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from transformers import Trainer

from ..averaged_model import AveragedModel
from ..reporting import messages
from ..resuming import Resumer
from . import trainer_internals as internals


class TrainerAverage:
    def __init__(
        self, trainer: Trainer, average: AveragedModel, resumer: Resumer, catch_up: Callable[[], None]
    ) -> None:
        """`catch_up` gives the controller a step that it has yet to see."""
        self._trainer = trainer
        self._average = average
        self._resumer = resumer
        self._catch_up = catch_up
        self._has_loaded_the_best = False

    def evaluate(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._catch_up()  # a callback ahead of AutoDrop may evaluate in its own on_step_end
        try:
            with self._average.in_the_model():
                internals.outdate_generation_engine(self._trainer)
                return method(*args, **kwargs)
        finally:
            internals.outdate_generation_engine(self._trainer)

    def with_training_weights(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Inside an evaluation, a callback may save a checkpoint, and a search may end a pruned trial."""
        with self._average.in_the_model(False):
            return method(*args, **kwargs)

    def save_checkpoint_model(self, save_state: Callable[[], None], save_model: Callable[[], Any]) -> Any:
        """A checkpoint that cannot be resumed has no use for the training weights."""
        with self._average.in_the_model(False):
            save_state()
            with self._average.in_the_model(self._average.is_kept and self._trainer.args.save_only_model):
                return save_model()

    def load_best_model(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Its average has to wait for `end`: a rank that knows of no best checkpoint never comes here."""
        self._has_loaded_the_best = True
        return method(*args, **kwargs)

    def end(self) -> None:
        trainer = self._trainer
        run = self._resumer.loaded_run()
        if self._average.is_kept or self._resumer.has_loaded:  # the best checkpoint may be from a run that kept one
            self._load_the_best_average()
        if not run.averages.running:
            return
        self._average.leave_in_the_model()
        internals.outdate_generation_engine(trainer)
        has_checkpoints = trainer.args.save_strategy != "no" or run.has_ended_on_request
        if has_checkpoints and internals.saves_only_shards(trainer):
            messages.warn_of_a_sharded_model(run.log, internals.save_fsdp_shards(trainer))

    def _load_the_best_average(self) -> None:
        run = self._resumer.loaded_run()
        folders = run.ranks.gather(self._has_loaded_the_best and self._trainer.state.best_model_checkpoint)
        if not any(folders):
            return
        run.averages.forget_running()
        try:
            if all(folders):
                self._resumer.load_running_average(Path(folders[run.ranks.index] or ""))
            elif self._average.is_kept:
                raise ValueError("Only some ranks have loaded the best checkpoint.")
        except ValueError as error:  # raising now would cost the user the run's model
            if not self._trainer.args.save_only_model:  # or its own files hold the average
                messages.warn_of_the_best_model(run.log, error)
