"""Turns Trainer's events into controller calls."""

from pathlib import Path
from typing import Any

from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from . import trainer_access
from .checkpoint import StateError
from .config import AutoDropConfig, make_config
from .controller import AutoDropController
from .progress import Record


class AutoDrop(TrainerCallback):
    """Takes over the decay of a Trainer's learning rate: `Trainer(..., callbacks=[AutoDrop])`.

    Takes an `AutoDropConfig`, its fields as keywords, or both.
    """

    def __init__(self, config: AutoDropConfig | None = None, **options: Any) -> None:
        self.config = make_config(config, options)
        self._controller: _TrainerController | None = None
        self._history: list[Record] = []

    @property
    def history(self) -> list[Record]:
        """One record for each measurement of the latest run: `step`, `angle`, `lr`, `event` and `reason`."""
        return self._history

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        trainer, checkpoint_dir = trainer_access.find_trainer(self)
        callbacks = [callback for callback in trainer.callback_handler.callbacks if isinstance(callback, AutoDrop)]
        if sum(not callback.config.observe for callback in callbacks) > 1:
            raise ValueError("AutoDrop stands twice among this Trainer's callbacks. Remove one, or set observe=True.")
        # A run that raised, as under auto_find_batch_size, never reached on_train_end.
        if self._controller is not None:
            self._controller._detach()
            self._controller = None
        self._controller = _TrainerController(trainer, self.config, checkpoint_dir)
        self._history = self._controller.history

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._controller is not None:
            self._controller.catch_up()

    def on_save(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._controller is not None:
            self._controller.check_saved()

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        controller, self._controller = self._controller, None
        if controller is not None:
            controller.close()


class _TrainerController(AutoDropController):
    """A controller whose steps, logs and checkpoints are a Trainer's."""

    def __init__(self, trainer: Trainer, config: AutoDropConfig, checkpoint_dir: str | None) -> None:
        assert trainer.optimizer is not None
        self._trainer = trainer
        self._checkpoint_dir = checkpoint_dir
        self._seen_step = trainer.state.global_step
        self._saved_step: int | None = None
        super().__init__(
            trainer.model_wrapped,
            trainer.optimizer,
            config,
            accelerator=trainer.accelerator,
            total_steps=trainer.state.max_steps,
            steps_per_epoch=trainer_access.steps_per_epoch(trainer),
            scheduler=trainer.lr_scheduler,
            output_dir=trainer.args.output_dir,
        )

    def catch_up(self) -> None:
        if self._seen_step != self._trainer.state.global_step:
            self._seen_step = self._trainer.state.global_step
            self.step()

    def check_saved(self) -> None:
        if self._saved_step == self._seen_step:
            return
        folder = Path(self._trainer.args.output_dir or ".", f"checkpoint-{self._seen_step}")
        if any(self._ranks.gather(folder.is_dir())):
            self._save_with_trainer(folder)  # a subclass saved without calling `save_model`
        else:
            self._log.warning_once("unsaved", "this Trainer saves in a way of its own, without AutoDrop's state.")

    def _begin(self, scheduler: Any) -> None:
        self._journal.trainer_log = self._trainer.state.log_history
        self._before_checkpoint = trainer_access.BeforeCheckpoint(self._trainer, self._save_with_trainer)
        try:
            self._start_or_resume()
        except Exception:
            self._detach()
            raise
        self._announce(trainer_access.chosen_schedule(self._trainer))

    def _start_or_resume(self) -> None:
        if self._checkpoint_dir is None:
            self._restart_measuring(weights_are_final=True)
        elif (saved := self._read(self._checkpoint_dir)) is None:
            self._start_afresh(self._checkpoint_dir, self._seen_step)
        else:
            saved_step = saved.state.get("trainer_step", self._seen_step)
            if saved_step != self._seen_step:
                raise StateError(
                    saved.source, f"it is from step {saved_step}, and its checkpoint from {self._seen_step}"
                )
            self._resume(saved)
            self._journal.load(Path(self._checkpoint_dir))
            self._finish_loading()

    def _save_with_trainer(self, folder: Path) -> None:
        self.catch_up()  # a callback ahead of this one may save in its own on_step_end
        self._save(folder, with_tensors=not self._trainer.args.save_only_model, trainer_step=self._seen_step)
        self._saved_step = self._seen_step

    def _publish(self, values: dict[str, float]) -> None:
        trainer_access.log_quietly(self._trainer, values)

    def _detach(self) -> None:
        super()._detach()
        self._before_checkpoint.remove()
