"""The range test: raise the rate over a short trial run, and read a rate off the curve of the loss."""

from typing import Literal

import torch

from .detour import detour
from .ours import make_probe
from .peers import linear_decay
from .training import Training

RATES = tuple(10 ** (-8 + 8 * step / 99) for step in range(100))
SCORE_EVERY = 3  # steps
BLOW_UP = 4  # times the lowest loss
Reading = Literal["steepest", "lowest"]
Curve = dict[float, float]


def range_test(training: Training, warmup_share: float, reading: Reading) -> dict[str, float]:
    training.rate = read_rate(trial(training), reading)
    linear_decay(training, warmup_share)
    return {"suggested_rate": training.rate}


def trial(training: Training) -> Curve:
    """The loss by rate. It is of fixed batches, since the training loss of small ones is mostly noise.

    The trial's steps are not taken from the run, which starts afresh.
    """
    training.rate = RATES[0]
    optimizer, probe = training.usual_optimizer(), make_probe(training)
    curve: Curve = {}
    with detour(training):
        for step, rate in enumerate(RATES):
            optimizer.param_groups[0]["lr"] = rate
            training.step(optimizer)
            if step % SCORE_EVERY:
                continue
            training.model.eval()
            with torch.no_grad():
                loss = probe().item()
            training.model.train()
            if not loss <= BLOW_UP * min(curve.values(), default=loss):
                break
            curve[rate] = loss
    return curve


def read_rate(curve: Curve, reading: Reading) -> float:
    """The rate from which the loss fell fastest on its way to the lowest, or a tenth of the rate at the lowest."""
    rates, losses = list(curve), list(curve.values())
    lowest = losses.index(min(losses))
    steepest = min(range(lowest), key=lambda index: losses[index + 1] - losses[index], default=0)
    return float(f"{rates[steepest] if reading == 'steepest' else rates[lowest] / 10:.3g}")
