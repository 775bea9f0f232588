"""Four plain lines at the end of a run: the rate, the evidence, what went wrong, and what to pass next time."""

import math
from statistics import fmean
from typing import Any

from ..checkpoint.schema import Record
from ..config import may_rise
from . import trials
from .run_view import RunView

_LEAST_RISE = 0.03  # of the evaluation loss, over its lowest


def give_verdict(
    run: RunView, history: list[Record], logged: list[dict[str, Any]], *, step: int, lowered: float, saw_losses: bool
) -> list[str]:
    """`lowered` is what repeated blow-ups have multiplied the rate by."""
    outcome = _outcome(run, step)
    if lowered != 1:
        outcome += f", and {run.name(run.found_rate * lowered)} after repeated blow-ups"
    findings = _lasting_blow_ups(history)
    # Without a score, harder data looks the same as damage.
    rises = [record for record in findings if record["event"] == "blow-up" and "jumped" in (record["reason"] or "")]
    blow_ups = [record for record in findings if record not in rises]
    overfitting = _overfitting(logged)
    changes = _changes(run, run.found_rate * lowered, blow_ups, is_overfit=overfitting is not None)
    return [
        f"You gave {_the_rates(run, run.given_rate)}, and {outcome}.",
        trials.evidence(run.rehearsal.choice),
        " ".join(filter(None, [_tell_of(blow_ups, rises, saw_losses=saw_losses), overfitting])),
        f"Next time, {', and '.join(changes)}.",
    ]


def _outcome(run: RunView, step: int) -> str:
    if run.config.observe:
        return "AutoDrop only observed"
    is_kept, ramp = run.found_rate == run.given_rate, run.schedule.now.requested_ramp
    if (step if ramp is None else min(step, ramp.start)) < run.rate.user.warmup_steps:
        return f"the run ended in its warm-up, before it reached {'that' if is_kept else run.name(run.found_rate)}"
    return "the run kept to that" if is_kept else f"the run used {run.name(run.found_rate)}"


def _changes(run: RunView, rate: float, blow_ups: list[Record], *, is_overfit: bool) -> list[str]:
    config, choice = run.config, run.rehearsal.choice
    changes = []
    if rate != run.given_rate:
        is_sure = rate == run.found_rate and choice is not None and choice["evidence"] == "valley"
        changes.append(f"pass {_the_rates(run, rate)}" if is_sure else f"try {_the_rates(run, rate)}, which is a guess")
    if choice is not None and choice["is_cut_short"]:
        changes.append("leave more time for the trials")
    if is_overfit:
        changes.append("train for fewer epochs or at a lower rate")
    if any(record["event"] == "blow-up" for record in blow_ups) and config.recover is False:
        changes.append("pass recover=True")
    if changes:
        return changes
    if choice is None or not choice["trials"] or choice["evidence"] != "valley":
        return ["keep your rate, unless you have other evidence"]
    if not may_rise(config):
        return ["keep your rate, or pass find_lr=True to have higher ones tried"]
    best = min(choice["trials"], key=lambda trial: math.inf if trial["loss"] is None else trial["loss"])
    return ["raise max_lr, which stopped the trials" if best["rate"] == config.max_lr else "keep your settings"]


def _the_rates(run: RunView, rate: float) -> str:
    return f"the rate{'s' * (len(run.rate.groups().shares) > 1)} {run.name(rate)}"


def _lasting_blow_ups(history: list[Record]) -> list[Record]:
    found: list[Record] = []
    for record in history:
        if record["event"] in ("blow-up", "recovery"):
            found.append(record)
        elif record["event"] == "false alarm":
            del found[-1:]
    return found


def _tell_of(blow_ups: list[Record], rises: list[Record], *, saw_losses: bool) -> str:
    if rises and not blow_ups:
        return f"AutoDrop could not tell whether the data or the weights were the cause when {rises[0]['reason']}."
    if not blow_ups:
        return "No blow-up was seen." if saw_losses else "No blow-up was seen in the weights. The loss was not watched."
    undone = sum(record["event"] == "recovery" for record in blow_ups)
    if len(blow_ups) == 1:
        return f"There was a blow-up{', which was undone' * undone}: {blow_ups[0]['reason']}."
    return f"There were {len(blow_ups)} blow-ups, of which {undone} were undone. In the first, {blow_ups[0]['reason']}."


def _overfitting(logged: list[dict[str, Any]]) -> str | None:
    evaluations = _curve(logged, "eval_loss")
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
