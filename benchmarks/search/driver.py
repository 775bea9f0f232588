"""Trains the rungs that a climb asks for. It keeps two copies of the weights: the best rung's mean and the latest."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, islice

import torch
from torch import Tensor

from ..regret.training import Training
from .ladder import Ladder, Rung, best_rung, climbed
from .probe import probe_losses


@dataclass(frozen=True)
class Climb:
    next_rate: Callable[[Ladder, float], float]
    rung_steps: Callable[[int], int]
    probe_batches: Callable[[int], int]
    # If so, the probe passes through the optimizer at the rate zero, and momentum then trains on it after all.
    leaks: bool = False


def search(
    training: Training, optimizer: torch.optim.Optimizer, climb: Climb, is_over: Callable[[Ladder], bool]
) -> tuple[Ladder, int]:
    """Leaves the best weights in the model. Returns the steps that it used, with one for each batch of the probe."""
    total_steps = training.task.steps
    probe = list(islice(training.batches, climb.probe_batches(total_steps)))
    if climb.leaks:
        training.batches = chain(probe, training.batches)
        _train_rung(training, optimizer, 0.0, len(probe))

    best = [parameter.detach().clone() for parameter in training.parameters]
    ladder = [Rung(0.0, probe_losses(training.model, probe, best))]
    used, rung_steps = len(probe), climb.rung_steps(total_steps)
    while not is_over(ladder) and used + rung_steps <= total_steps // 2:
        rate = climb.next_rate(ladder, training.rate)
        mean = _train_rung(training, optimizer, rate, rung_steps)
        used += rung_steps
        ladder.append(Rung(rate, probe_losses(training.model, probe, mean)))
        if best_rung(ladder) is ladder[-1]:
            best = mean
        if not climbed(ladder):
            _load(training, best)
            optimizer.state.clear()
    _load(training, best)
    return ladder, used


def _train_rung(training: Training, optimizer: torch.optim.Optimizer, rate: float, steps: int) -> list[Tensor]:
    """Returns the mean of its weights, which count 1, 2, 3, … times."""
    for group in optimizer.param_groups:
        group["lr"] = rate
    mean = [torch.zeros_like(parameter) for parameter in training.parameters]
    for step in range(1, steps + 1):
        training.step(optimizer)
        with torch.no_grad():
            torch._foreach_lerp_(mean, training.parameters, 2 / (step + 1))
    return mean


@torch.no_grad()
def _load(training: Training, weights: list[Tensor]) -> None:
    torch._foreach_copy_(training.parameters, weights)
