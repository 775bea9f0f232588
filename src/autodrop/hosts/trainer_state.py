"""What a step may change in a Trainer, and a loss of its own that changes none of that."""

import copy
from typing import Any

import torch
from torch.utils.data import DataLoader
from transformers import Trainer

from ..patches import Patch
from ..weights.contents import Contents
from . import trainer_internals as internals

_NEVER_CHANGED = ("train_dataset", "eval_dataset", "data_collator", "processing_class", "callback_handler")


def passed_over(trainer: Trainer) -> list[object]:
    """The rest of it is a subclass's to change: TRL's trainers count tokens and gather metrics."""
    loaders = [value for value in vars(trainer).values() if isinstance(value, DataLoader)]
    return [*loaders, *(getattr(trainer, name) for name in _NEVER_CHANGED)]


def mean_loss(trainer: Trainer, batches: list[Any]) -> float:
    models = [value for value in vars(trainer).values() if isinstance(value, torch.nn.Module | torch.optim.Optimizer)]
    before = Contents([trainer], passed_over=[*passed_over(trainer), *models, trainer.lr_scheduler])
    before.copy_values_to_the_host()
    try:
        Patch(trainer, "log", lambda *_, **__: None)
        trainer.current_gradient_accumulation_steps = 1
        losses = [internals.training_loss(trainer, copy.deepcopy(batch)) for batch in batches]
    finally:
        before.restore()
    return float(torch.stack([loss for loss in losses if loss is not None]).mean())
