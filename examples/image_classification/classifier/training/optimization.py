"""The optimizer and the step schedule of the recipes."""

from typing import Any

import torch
from torch.optim.lr_scheduler import LambdaLR
from transformers import Trainer, TrainingArguments

from ..flags.arguments import ModelArguments


def optimizer_class_and_options(
    model_args: ModelArguments, args: TrainingArguments, model: torch.nn.Module
) -> tuple[Any, dict[str, Any]]:
    optimizer_class, options = Trainer.get_optimizer_cls_and_kwargs(args, model)
    if optimizer_class is torch.optim.SGD:
        options.setdefault("momentum", model_args.momentum)
        options.setdefault("nesterov", model_args.nesterov and options["momentum"] > 0)
    return optimizer_class, options


def step_schedule(
    optimizer: torch.optim.Optimizer, drop_steps: list[float], factor: float, warmup_steps: int
) -> LambdaLR:
    def scale(step: int) -> float:
        warmth = step / warmup_steps if step < warmup_steps else 1.0
        return warmth * factor ** sum(step >= drop for drop in drop_steps)

    return LambdaLR(optimizer, scale)
