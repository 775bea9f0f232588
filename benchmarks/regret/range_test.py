"""The range test: raise the rate over a short trial run, and take the one at which the loss fell fastest."""

import math
from itertools import pairwise

from .detour import detour
from .peers import linear_decay
from .training import Training

RATES = tuple(10 ** (-8 + 8 * step / 99) for step in range(100))
SMOOTHING = 0.98
BLOW_UP = 4  # times the lowest smoothed loss
SKIPPED = 10  # the first smoothed losses are of too few batches


def range_test(training: Training, warmup_share: float) -> dict[str, float]:
    training.rate = suggest_rate(training)
    linear_decay(training, warmup_share)
    return {"suggested_rate": training.rate}


def suggest_rate(training: Training) -> float:
    """The trial's steps are not taken from the run, which starts afresh."""
    training.rate = RATES[0]
    optimizer = training.usual_optimizer()
    smoothed, total = [], 0.0
    with detour(training):
        for step, rate in enumerate(RATES, start=1):
            optimizer.param_groups[0]["lr"] = rate
            total = SMOOTHING * total + (1 - SMOOTHING) * training.step(optimizer)
            loss = total / (1 - SMOOTHING**step)
            if not math.isfinite(loss) or loss > BLOW_UP * min(smoothed, default=loss):
                break
            smoothed.append(loss)
    return steepest_rate(smoothed)


def steepest_rate(losses: list[float]) -> float:
    changes = [after - before for before, after in pairwise(losses)]
    step = min(range(SKIPPED, len(changes)), key=changes.__getitem__, default=0)
    return float(f"{RATES[step]:.3g}")
