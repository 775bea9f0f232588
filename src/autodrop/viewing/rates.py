"""The learning rate at each step."""

import numpy as np
from numpy.typing import NDArray

from .run import Curve, RecordedRun

Array = NDArray[np.float64]
SMALLEST_FACTOR = 0.05  # of a step schedule


def first_recorded_step(run: RecordedRun) -> int | None:
    """From this step on, the rates are those that the optimizer used. Before it they are estimates."""
    return run.rates.steps[0] if run.rates.steps else None


def rate_corners(run: RecordedRun) -> tuple[Array, Array]:
    """Steps and rates of the largest group. Between two of them, the rate is on a straight line."""
    first = first_recorded_step(run)
    steps, rates = _estimate(run) if first != 1 else (np.empty(0), np.empty(0))
    if first is not None:
        if len(steps):
            steps, rates = _up_to(first - 1, steps, rates)
        recorded_steps, recorded_rates = _arrays(run.rates)
        steps, rates = np.append(steps, recorded_steps), np.append(rates, recorded_rates)
    return _up_to(run.steps, steps, rates) if len(steps) else (steps, rates)


def rate_at_each_step(run: RecordedRun) -> list[float]:
    steps, rates = rate_corners(run)
    return list(np.interp(np.arange(1, run.steps + 1), steps, rates).tolist()) if len(steps) else []


def _estimate(run: RecordedRun) -> tuple[Array, Array]:
    """From the rates that were logged or measured. A measurement's rate is that of the step after it."""
    measured = [record for record in run.history if record["lr"] is not None]
    steps, rates = _arrays(Curve([record["step"] + 1 for record in measured], [record["lr"] for record in measured]))
    logged_steps, logged_rates = _arrays(run.curves.get("learning_rate", Curve()))
    known_steps, known_rates = _arrays(run.curves.get("known_rate", Curve()))
    steps, first = np.unique(np.concatenate([steps, logged_steps, known_steps]), return_index=True)
    rates = np.concatenate([rates, logged_rates, known_rates])[first]
    steps, rates = steps[np.isfinite(rates)], rates[np.isfinite(rates)]
    if not len(steps):
        return steps, rates

    # The rate holds until a drop, and does not slide into it.
    drops = np.setdiff1d(np.array(run.drop_steps(), dtype=np.float64), steps)
    places = np.searchsorted(steps, drops)
    drops, places = drops[places > 0], places[places > 0]
    steps, rates = np.insert(steps, places, drops), np.insert(rates, places, rates[places - 1])
    steps, rates = _with_vertical_drops(steps, rates)
    if len(steps) > 1 and steps[0] > 1 and rates[0] < rates[1]:  # a warm-up
        steps, rates = np.insert(steps, 0, 1), np.insert(rates, 0, 0)
    return steps, rates


def _with_vertical_drops(steps: Array, rates: Array) -> tuple[Array, Array]:
    """A fall from one held rate to another is a step schedule's. Those tend to drop right after a logged step."""
    is_held = np.concatenate([[False], rates[1:] == rates[:-1], [False]])
    was_held, stays = is_held[:-2], is_held[2:].copy()
    # The log may end before a rate is seen to stay. A decay would have come close to zero by then.
    stays[-1:] = rates[-1] >= SMALLEST_FACTOR * rates[-2:-1]
    places = 1 + np.flatnonzero(was_held & stays & (rates[1:] < rates[:-1]) & (np.diff(steps) > 1))
    return np.insert(steps, places, steps[places - 1] + 1), np.insert(rates, places, rates[places])


def _up_to(last: int, steps: Array, rates: Array) -> tuple[Array, Array]:
    before = steps < last
    return np.append(steps[before], last), np.append(rates[before], np.interp(last, steps, rates))


def _arrays(curve: Curve) -> tuple[Array, Array]:
    return np.array(curve.steps, dtype=np.float64), np.array(curve.values, dtype=np.float64)
