"""Four plain lines at the end of a run: the rate, the evidence, what went wrong, and what to pass next time."""

import math
from statistics import fmean
from typing import Any

from ..checkpoint.schema import Record
from ..config import AutoDropConfig, may_rise
from ..schedule import Schedule, UserRate
from ..schedule.ladder import CLEARLY_ABOVE, KEPT_WITHIN

_LEAST_RISE = 0.03  # of the evaluation loss, over its lowest


def give_verdict(
    config: AutoDropConfig, schedule: Schedule, history: list[Record], logged: list[dict[str, Any]], lowered: float
) -> list[str]:
    """`lowered` is what repeated blow-ups have multiplied the rate by."""
    user = schedule.user
    held = schedule.settled_level
    given = f"You gave {_the_rates(user)}"
    if config.observe:
        outcome = "AutoDrop only observed"
    elif schedule.search.is_on or (schedule.is_climbing and held == 1 and schedule.held_rate < user.rate):
        outcome = "the run ended before the rate had settled"
    else:
        outcome = "the run kept to that" if held == 1 else f"the run used {user.name(held)}"
    if lowered != 1:
        outcome += f", and {user.name(held * lowered)} after repeated blow-ups"
    blow_ups = _lasting_blow_ups(history)
    overfitting = _overfitting(logged, after_step=next((r["step"] for r in history if r["event"] == "settled"), 0))
    trouble = " ".join(filter(None, [_tell_of(blow_ups), overfitting]))
    changes = _changes(config, schedule, held * lowered, blow_ups, is_overfit=overfitting is not None)
    evidence = _evidence(config, schedule)
    if schedule.search.ladder is not None and held == 1 and schedule.advice() is not None:
        evidence += " The angle speaks for a higher rate."
    return [f"{given}, and {outcome}.", evidence, trouble, f"Next time, {', and '.join(changes)}."]


def _evidence(config: AutoDropConfig, schedule: Schedule) -> str:
    user = schedule.user
    ladder = schedule.search.ladder
    advice = schedule.advice()
    if ladder is None or not ladder.climbed:
        if schedule.settled_level != 1:
            return "With no search, the angle alone led the rate there, which is a rough estimate."
        if advice is not None:
            return f"With no search, the angle alone puts the best rate near {advice.lr:g}, which is a rough estimate."
        return (
            "AutoDrop could not tell whether that is right: no search has scored it, and the angle alone says little."
        )
    highest = max(rung.rate for rung in ladder.rungs)
    scores = f"fell from {ladder.start:.4g} to {ladder.best.score:.4g}, and was lowest at {ladder.best.rate:.2g}"
    if ladder.is_on_a_plateau:
        if schedule.settled_level == 1:
            return (
                f"AutoDrop could not tell whether that is right: the probe's loss hardly fell at up to {highest:.2g}."
            )
        return "The probe's loss hardly fell, so the rate was set well below the first one that raised it."
    if schedule.settled_level != 1:
        return f"The probe's loss {scores}. A whole run does best well below the rate that is best for a few steps."
    if may_rise(config) and not ladder.has_new_best:
        return f"Your rate is of the right size, as far as short trials show: the probe's loss {scores}."
    if ladder.best.rate >= CLEARLY_ABOVE * user.rate:
        return f"Your rate did no harm in the search, which went up to {highest:.2g}: the probe's loss {scores}."
    return f"AutoDrop could not tell whether that is right: the probe's loss {scores}, of rates up to {highest:.2g}."


def _changes(
    config: AutoDropConfig, schedule: Schedule, level: float, blow_ups: list[Record], *, is_overfit: bool
) -> list[str]:
    user = schedule.user
    advice = schedule.advice()
    changes = []
    if level != 1:
        changes.append(f"pass {_the_rates(user, level)}")
    elif advice is not None and not (is_overfit and advice.lr > user.rate):
        changes.append(f"try {_the_rates(user, advice.lr / user.rate)}")
    if is_overfit:
        changes.append("train for fewer epochs or at a lower rate")
    if any(record["event"] == "blow-up" for record in blow_ups) and not config.recover:
        changes.append("pass recover=True")
    ladder = schedule.search.ladder
    if changes:
        return changes
    if ladder is not None and not may_rise(config):
        return ["keep your rate, or pass find_lr=True to have higher ones tried"]
    if (
        ladder is not None
        and config.max_lr is not None
        and (ladder.has_new_best or config.max_lr < KEPT_WITHIN * user.rate)
    ):
        return ["raise max_lr, which stopped the search"]
    return ["keep your settings" if ladder else "keep your rate, unless you have other evidence"]


def _the_rates(user: UserRate, level: float = 1.0) -> str:
    return f"the rate{'s' * (len(user.groups) > 1)} {user.name(level)}"


def _lasting_blow_ups(history: list[Record]) -> list[Record]:
    found: list[Record] = []
    for record in history:
        if record["event"] in ("blow-up", "recovery"):
            found.append(record)
        elif record["event"] == "false alarm":
            del found[-1:]
    return found


def _tell_of(blow_ups: list[Record]) -> str:
    if not blow_ups:
        return "No blow-up was seen."
    undone = sum(record["event"] == "recovery" for record in blow_ups)
    if len(blow_ups) == 1:
        return f"There was a blow-up{', which was undone' * undone}: {blow_ups[0]['reason']}."
    return f"There were {len(blow_ups)} blow-ups, of which {undone} were undone. In the first, {blow_ups[0]['reason']}."


def _overfitting(logged: list[dict[str, Any]], after_step: int) -> str | None:
    evaluations = [pair for pair in _curve(logged, "eval_loss") if pair[0] >= after_step]
    if not evaluations:
        return None
    (best_step, best), (_, last) = min(evaluations, key=lambda pair: pair[1]), evaluations[-1]
    losses = _curve(logged, "loss")
    before = [loss for step, loss in losses if step <= best_step]
    after = [loss for step, loss in losses if step > best_step]
    if last <= best + _LEAST_RISE * abs(best) or not (before and after):
        return None
    if fmean(after[len(after) // 2 :]) >= fmean(before[len(before) * 3 // 4 :]):
        return None
    return f"The evaluation loss rose from {best:.4g} at step {best_step} to {last:.4g} while the training loss fell."


def _curve(logged: list[dict[str, Any]], key: str) -> list[tuple[int, float]]:
    values = ((entry.get("step"), entry.get(key)) for entry in logged)
    return [
        (step, value)
        for step, value in values
        if isinstance(step, int) and isinstance(value, float) and math.isfinite(value)
    ]
