"""What AutoDrop needs from a Trainer beyond what a callback is given."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from transformers import PrinterCallback, ProgressCallback, Trainer, TrainerCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, has_length

_PLAIN_SCHEDULES = ("linear", "constant", "constant_with_warmup")


def find_trainer(callback: TrainerCallback) -> tuple[Trainer, str | None]:
    """The Trainer that is calling, and the checkpoint that it resumes from. Reads the locals of its frames."""
    frame = inspect.currentframe()
    while frame is not None:
        if "resume_from_checkpoint" in frame.f_code.co_varnames:
            trainer = frame.f_locals.get("self")
            if isinstance(trainer, Trainer) and callback in trainer.callback_handler.callbacks:
                resumed = frame.f_locals["resume_from_checkpoint"]
                return trainer, os.fspath(resumed) if resumed else None
        frame = frame.f_back
    raise RuntimeError("AutoDrop works inside Trainer.train(). In a loop of your own, use AutoDropController.")


def steps_per_epoch(trainer: Trainer) -> int | None:
    loader: Any = trainer.callback_handler.train_dataloader
    return max(1, -(-len(loader) // trainer.args.gradient_accumulation_steps)) if has_length(loader) else None


def chosen_schedule(trainer: Trainer) -> str | None:
    """Names a decay that the user clearly chose. Reads Trainer's private `_created_lr_scheduler`."""
    if trainer.is_deepspeed_enabled:
        section = trainer.accelerator.state.deepspeed_plugin.deepspeed_config.get("scheduler")
        if section:
            return None if section["type"] == "WarmupLR" else f"DeepSpeed's {section['type']}"
    elif not trainer._created_lr_scheduler:
        return f"your {type(getattr(trainer.lr_scheduler, 'scheduler', trainer.lr_scheduler)).__name__}"
    kind = getattr(trainer.args.lr_scheduler_type, "value", trainer.args.lr_scheduler_type)
    return None if kind in _PLAIN_SCHEDULES else f"the {kind} schedule"


class BeforeCheckpoint:
    """Calls `action` with a checkpoint's folder before Trainer writes into it.

    `on_save` comes too late: after the upload is queued, and after older checkpoints are deleted. So this stands in
    for `save_model`, and tells a checkpoint by Trainer's private `_internal_call` argument.
    """

    def __init__(self, trainer: Trainer, action: Callable[[Path], None]) -> None:
        self._trainer = trainer
        self._action: Callable[[Path], None] | None = action
        self._replaced = vars(trainer).get("save_model")
        self._save_model = trainer.save_model
        vars(trainer)["save_model"] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        folder = args[0] if args else kwargs.get("output_dir")
        name = f"{PREFIX_CHECKPOINT_DIR}-{self._trainer.state.global_step}"
        if self._action and kwargs.get("_internal_call") and folder is not None and Path(folder).name == name:
            self._action(Path(folder))
        return self._save_model(*args, **kwargs)

    def remove(self) -> None:
        self._action = None
        if vars(self._trainer).get("save_model") is self:
            del vars(self._trainer)["save_model"]
            if self._replaced is not None:
                vars(self._trainer)["save_model"] = self._replaced


def log_quietly(trainer: Trainer, values: dict[str, float]) -> None:
    """Send values to `log_history` and the trackers.

    `trainer.log` would also print them, cancel this step's loss line, and flush the running metrics of subclasses.
    """
    state, handler = trainer.state, trainer.callback_handler
    logs = values if state.epoch is None else {**values, "epoch": state.epoch}
    state.log_history.append({**logs, "step": state.global_step})
    names = ("model", "processing_class", "optimizer", "lr_scheduler", "train_dataloader", "eval_dataloader")
    context = {name: getattr(handler, name) for name in names}
    for callback in handler.callbacks:
        if not isinstance(callback, ProgressCallback | PrinterCallback):
            callback.on_log(trainer.args, state, trainer.control, logs=dict(logs), **context)
