"""A Trainer, whose steps, logs and checkpoints the controller joins."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from transformers import Trainer

from .accelerate import AccelerateHost
from .trainer_internals import BeforeCheckpoint, chosen_schedule, log_quietly


class TrainerHost(AccelerateHost):
    def __init__(self, trainer: Trainer, resumes_from: str | None, save: Callable[[Path], None]) -> None:
        super().__init__(trainer.accelerator)
        self.trainer, self.resumes_from, self._save = trainer, resumes_from, save
        self.output_dir = trainer.args.output_dir
        self.global_step = trainer.state.global_step
        self.log_history = trainer.state.log_history
        self.saves_tensors = not trainer.args.save_only_model

    def name_chosen_schedule(self, scheduler: Any) -> str | None:
        return chosen_schedule(self.trainer)

    def connect(self, save: Callable[[Any], None], load: Callable[[Any], None]) -> None:
        super().connect(save, load)
        self._before_checkpoint = BeforeCheckpoint(self.trainer, self._save)

    def disconnect(self) -> None:
        super().disconnect()
        self._before_checkpoint.remove()

    def publish(self, values: dict[str, float], step: int) -> None:
        log_quietly(self.trainer, values)
