"""What people use today, each from its own package. Every function trains to the task's last step."""

from itertools import islice
from typing import Any

import torch
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree, SGDScheduleFree
from transformers import get_scheduler

from .training import Training


def linear_decay(training: Training, warmup_share: float) -> None:
    _follow_plan(training, "linear", warmup_share)


def cosine(training: Training, warmup_share: float) -> None:
    _follow_plan(training, "cosine", warmup_share)


def warmup_stable_decay(training: Training, warmup_share: float, decay_share: float) -> None:
    decay_steps = round(decay_share * training.task.steps)
    _follow_plan(training, "warmup_stable_decay", warmup_share, num_decay_steps=decay_steps, decay_type="linear")


def schedule_free(training: Training, warmup_share: float, momentum: float) -> None:
    task = training.task
    options = {"lr": training.rate, "weight_decay": task.weight_decay, "warmup_steps": round(warmup_share * task.steps)}
    if task.uses_sgd:
        optimizer = SGDScheduleFree(training.parameters, momentum=momentum, **options)
    else:
        optimizer = AdamWScheduleFree(training.parameters, betas=(momentum, 0.999), **options)
    optimizer.train()
    for _ in range(task.steps):
        training.step(optimizer)
    optimizer.eval()
    if any(isinstance(module, torch.nn.BatchNorm2d) for module in training.model.modules()):
        with torch.no_grad():  # its README's way to make the statistics suit the averaged weights
            for inputs, _ in islice(training.batches, 50):
                training.model(inputs)


def prodigy(training: Training, **options: bool) -> None:
    """With the rate of 1 and the cosine that its README recommends."""
    task = training.task
    optimizer = Prodigy(training.parameters, lr=1.0, weight_decay=task.weight_decay, **options)
    _follow(training, optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, T_max=task.steps))


def _follow_plan(training: Training, name: str, warmup_share: float, **options: Any) -> None:
    steps, optimizer = training.task.steps, training.usual_optimizer()
    _follow(training, optimizer, get_scheduler(name, optimizer, round(warmup_share * steps), steps, options))


def _follow(training: Training, optimizer: torch.optim.Optimizer, scheduler: Any) -> None:
    for _ in range(training.task.steps):
        training.step(optimizer)
        scheduler.step()
