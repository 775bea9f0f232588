"""What follows a search: AutoDrop's hold, average and ramp, or linear decay, from a rate that is given."""

import torch
from transformers import get_linear_schedule_with_warmup

import autodrop

from ..regret.training import Training

WARMUP_SHARE = 0.1


def hold(training: Training, optimizer: torch.optim.Optimizer, rate: float, steps: int, warmup_steps: int) -> None:
    for group in optimizer.param_groups:
        group["lr"] = rate
    with autodrop.AutoDropController(
        training.model, optimizer, total_steps=steps, warmup_steps=warmup_steps, early_drop=False
    ) as controller:
        for _ in range(steps):
            training.step(optimizer)
            controller.step()


def decay(training: Training, optimizer: torch.optim.Optimizer, rate: float, steps: int, warmup_steps: int) -> None:
    for group in optimizer.param_groups:
        group["lr"] = rate
    scheduler = get_linear_schedule_with_warmup(optimizer, warmup_steps, steps)
    for _ in range(steps):
        training.step(optimizer)
        scheduler.step()


def hold_after_warmup(training: Training) -> None:
    """A whole run with no search, which shows what it is worth to settle on its rate."""
    steps = training.task.steps
    hold(training, training.usual_optimizer(), training.rate, steps, round(WARMUP_SHARE * steps))
