"""Judges a design without training: its rate on a recorded ladder, and what holding that rate was worth."""

import math
from bisect import bisect

from ..regret.runs import Result
from ..regret.tasks import TASKS
from .designs import Design, settled_rate
from .ladder import Rung, Setting
from .probe import DIVERGED

WORST_GUESS = 1.6  # a classifier at chance has about this regret


def replay(design: Design, recorded: Result, find_lr: bool) -> float:
    """If the design wants more rungs than were recorded, the next one counts as a blow-up."""
    ladder = [Rung(rate, tuple(losses)) for rate, losses in recorded["rungs"]]
    ladder.append(Rung(2 * ladder[-1].rate, (DIVERGED,) * len(ladder[-1].losses)))
    setting = Setting(recorded["rate"], find_lr, TASKS[recorded["task"]].uses_sgd)
    rates = (settled_rate(design, ladder[:length], setting) for length in range(1, len(ladder) + 1))
    return next(filter(None, rates), setting.user_rate)


def interpolate(regrets: dict[float, float], factor: float) -> float:
    """Linear in the logarithms. Beyond the ends, the line goes on as far as `WORST_GUESS`, and never down."""
    factors = sorted(regrets)
    index = min(max(1, bisect(factors, factor)), len(factors) - 1)
    low, high = factors[index - 1 : index + 1]
    regret = regrets[low] * (regrets[high] / regrets[low]) ** math.log(factor / low, high / low)
    if low <= factor <= high:
        return regret
    return max(min(regret, WORST_GUESS), regrets[low if factor < low else high])
