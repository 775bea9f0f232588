"""Has a Trainer evaluate the running average, and end with the weights that it evaluated."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from transformers import Trainer

from ..averaged_model import AveragedModel
from ..checkpoint.saved import StateError
from ..patches import Patch, StandIn
from ..reporting.log import Log
from . import trainer_internals as internals


class TrainerAverage:
    def __init__(
        self, trainer: Trainer, average: AveragedModel, load: Callable[[Path], None], catch_up: Callable[[], None]
    ) -> None:
        """`load` takes a checkpoint's average, and `catch_up` gives the controller a step that it has yet to see."""
        self._trainer, self._average, self._load, self._catch_up = trainer, average, load, catch_up

    def intercept(self, *, is_resumed: bool) -> list[Patch]:
        stand_ins: dict[str, StandIn] = {}
        if self._average.is_kept:
            stand_ins |= dict.fromkeys(internals.EVALUATORS, self._evaluate)
            stand_ins[internals.CHECKPOINT_SAVER] = self._with_training_weights
        if self._average.is_kept or is_resumed:  # the best checkpoint may be from a run that kept one
            stand_ins[internals.BEST_MODEL_LOADER] = self._load_best_model
        return [Patch(self._trainer, name, stand_in) for name, stand_in in stand_ins.items()]

    def save_checkpoint_model(self, save_state: Callable[[], None], save_model: Callable[[], Any]) -> Any:
        """A checkpoint that cannot be resumed has no use for the training weights."""
        average = self._average
        with average.in_the_model(False):
            save_state()
            with average.in_the_model() if average.is_kept and self._trainer.args.save_only_model else nullcontext():
                return save_model()

    def end(self) -> None:
        self._average.leave_in_the_model()
        if self._average.is_kept:
            internals.outdate_generation_engine(self._trainer)

    def _evaluate(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._catch_up()  # a callback ahead of AutoDrop may evaluate in its own on_step_end
        try:
            with self._average.in_the_model():
                internals.outdate_generation_engine(self._trainer)
                return method(*args, **kwargs)
        finally:
            internals.outdate_generation_engine(self._trainer)

    def _with_training_weights(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """A callback may save a checkpoint from inside an evaluation."""
        with self._average.in_the_model(False):
            return method(*args, **kwargs)

    def _load_best_model(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        try:
            self._load(Path(self._trainer.state.best_model_checkpoint or ""))
        except StateError as error:
            if self._average.is_kept:
                raise
            Log(speaks=self._trainer.args.process_index == 0).warning(f"{error} The best model has its own weights.")
        return result
