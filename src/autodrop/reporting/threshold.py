"""Warns when the angle is too noisy for the threshold of policy "paper", which then drops by chance or never."""

import math
from itertools import pairwise, takewhile
from statistics import NormalDist, median

from ..checkpoint.schema import Record
from .log import Log
from .run_view import RunView

CHANGES = 12
# An angle that still rises has large changes too, but they add up. Those of a level one cancel.
MOST_DRIFT_IN_CHANGES = 3
# A run wants about three drops, so each may wait for a quarter of it. An open-ended one gets the paper's 200 epochs.
SHARE_OF_RUN, OPEN_ENDED_MEASUREMENTS = 0.25, 200
UNLIKELY, LIKELY = 0.5, 0.99
_NORMAL = NormalDist()


def noise(angles: list[float]) -> float | None:
    """The median size of the latest changes, or `None` unless the angle has levelled off."""
    changes = [now - before for before, now in pairwise(angles[-CHANGES - 1 :])]
    if len(changes) < CHANGES:
        return None
    median_change = median(map(abs, changes))
    return median_change if abs(sum(changes)) <= MOST_DRIFT_IN_CHANGES * median_change else None


def threshold_for(chance: float, median_change: float, measurements: int) -> float:
    """What one of so many normal changes stays under, with that chance."""
    chance_of_each = 1 - (1 - chance) ** (1 / measurements)
    return median_change * _NORMAL.inv_cdf((1 + chance_of_each) / 2) / _NORMAL.inv_cdf(0.75)


def warn_if_out_of_reach(log: Log, run: RunView, history: list[Record]) -> None:
    schedule, total_steps = run.schedule, run.shape.total_steps
    settings = schedule.settings
    threshold = schedule.now.threshold
    if not threshold or schedule.gap() is None or run.rate.peak() * schedule.now.level <= settings.min_lr:
        return
    latest = reversed(history[-CHANGES - 1 :])
    unbroken = takewhile(lambda record: record["angle"] is not None and not record["event"], latest)
    median_change = noise([record["angle"] or 0.0 for record in unbroken][::-1])
    in_the_run = OPEN_ENDED_MEASUREMENTS if total_steps is None else total_steps / settings.interval
    patience = math.ceil(SHARE_OF_RUN * in_the_run)
    if median_change is None or threshold >= threshold_for(UNLIKELY, median_change, patience):
        return
    needed = min(_rounded_up(threshold_for(LIKELY, median_change, patience)), 180)
    options = f"threshold={needed:g}" + f" and max_threshold={needed:g}" * (needed > settings.max_threshold)
    step = history[-1]["step"]
    log.warning_once(
        "noisy angle",
        f"step {step}: the angle has levelled off, but noise moves it by about {median_change:.2g}° between "
        f"measurements, so a change under the threshold of {threshold:.3g}° is unlikely within the next {patience}. "
        f"The rate may drop late or never. Resume from a checkpoint with {options}, or use policy='auto'. "
        "A new run with that threshold may drop too early.",
    )


def _rounded_up(number: float) -> float:
    """To one digit."""
    unit = 10.0 ** math.floor(math.log10(number))
    return float(f"{math.ceil(number / unit) * unit:.1g}")
