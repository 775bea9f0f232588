"""What AutoDrop decided in a run and why, as data and as text."""

import os
from itertools import pairwise
from typing import Any

import numpy as np

from .folders import read_run
from .rates import first_recorded_step, rate_at_each_step, rate_corners
from .run import RecordedRun, printable

MEASUREMENTS_TO_AN_ANGLE = 3  # at most, under any policy


def summarize(run: str | os.PathLike[str]) -> dict[str, Any]:
    """What `autodrop show --json` prints, for an output folder, a checkpoint or a `trainer_state.json`."""
    return describe(read_run(run), with_rates=True)


def describe(run: RecordedRun, *, with_rates: bool) -> dict[str, Any]:
    events = [record for record in run.history if record["event"]]
    steps, rates = rate_corners(run)
    event_steps = [record["step"] for record in events]
    before = np.interp(event_steps, steps, rates).tolist() if len(steps) else [None] * len(events)
    return {
        "source": str(run.source),
        "notes": run.notes,
        "steps": run.steps,
        "total_steps": run.total_steps,
        "uses_autodrop": run.uses_autodrop,
        "settings": run.settings,
        "measurements": len(run.measurements),
        "decisions": [{**record, "lr_before": rate} for record, rate in zip(events, before, strict=True)],
        "ramp_start": run.ramp_start if run.ramp_start in event_steps else None,
        "near_misses": run.near_misses,
        "gap": _latest_gap(run),
        "found_lr": run.found_lr,
        "advice": run.advice,
        "verdict": run.verdict,
        "rates_recorded_from": first_recorded_step(run),
        **({"rates": rate_at_each_step(run)} if with_rates else {}),
    }


def _latest_gap(run: RecordedRun) -> dict[str, Any] | None:
    latest = [record["angle"] for record in run.measurements[-MEASUREMENTS_TO_AN_ANGLE:]]
    if latest == [None] * MEASUREMENTS_TO_AN_ANGLE:
        return {"degrees": None, "text": "there is no angle: the weights do not move, or are NaN or infinite"}
    return run.gap or (None if first_recorded_step(run) else _gap_from_angles(run))


def _gap_from_angles(run: RecordedRun) -> dict[str, Any] | None:
    """For files that do not hold the policy's own verdict."""
    if not run.uses_autodrop or any(record["event"] for record in run.measurements):
        return None
    angles = [record["angle"] for record in run.history if record["angle"] is not None]
    if len(angles) < 2:
        return {"degrees": None, "text": "fewer than two angles were measured"}
    change = min(abs(now - before) for before, now in pairwise(angles))
    text = f"the last angle was {angles[-1]:.2f}°, and the smallest move between two was {change:.3g}°"
    settings = run.settings or {}
    if settings.get("policy") != "paper":
        return {"degrees": None, "text": text}
    threshold = settings["threshold"]
    return {"degrees": change - threshold, "text": f"{text}; a saturation needs less than {threshold:.3g}°"}


def as_text(summary: dict[str, Any]) -> str:
    of_total = f" of {summary['total_steps']}" if summary["total_steps"] else ""
    lines = [f"{summary['source']}: step {summary['steps']}{of_total}"]
    if not summary["uses_autodrop"]:
        lines.append("No measurement of AutoDrop's is in this run.")
    else:
        if summary["settings"]:
            lines.append(", ".join(f"{name}={value}" for name, value in summary["settings"].items()))
        lines += ["", *_timeline(summary)]
        if summary["advice"]:
            lines += ["", f"Advice: {summary['advice']['text']}."]
        if summary["verdict"]:
            lines += ["", "Verdict:", *(f"  {line}" for line in summary["verdict"])]
    return "\n".join(map(printable, lines))


def _timeline(summary: dict[str, Any]) -> list[str]:
    decisions = summary["decisions"]
    gap = summary["gap"]
    rows = [(decision["step"], decision["event"], _explain(decision, summary)) for decision in decisions]
    rows += [(miss["step"], "closest", _with_degrees(miss)) for miss in summary["near_misses"]]
    rows.sort(key=lambda row: row[0])
    if gap is not None and (not rows or rows[-1][2] != _with_degrees(gap)):
        rows.append((summary["steps"], "latest", _with_degrees(gap)))
    lines = [] if decisions else [f"No decision, after {summary['measurements']} measurements."]
    lines += [f"step {step:>{len(str(summary['steps']))}}  {event!s:<9}  {text}" for step, event, text in rows]
    if any(decision["reason"] is None for decision in decisions):
        lines += ["", "Trainer's log holds no reasons. They are in the autodrop_run.json of the output folder."]
    return lines


def _explain(decision: dict[str, Any], summary: dict[str, Any]) -> str:
    text = decision["reason"] or ("" if decision["angle"] is None else f"the angle was {decision['angle']:.2f}°")
    if decision["event"] == "settled" and summary["found_lr"] is not None:
        return f"{text}; rate {summary['found_lr']:.4g}"
    if decision["event"] != "drop" or None in (decision["lr_before"], decision["lr"]):
        return str(text)
    if decision["step"] == summary["ramp_start"]:
        floor = (summary["settings"].get("policy") != "paper" and summary["settings"].get("min_lr")) or 0
        return f"{text}; rate {decision['lr_before']:.4g} on a ramp to {floor:.4g} at the last step"
    return f"{text}; rate {decision['lr_before']:.4g} to {decision['lr']:.4g} at the next step"


def _with_degrees(gap: dict[str, Any]) -> str:
    return str(gap["text"]) if gap["degrees"] is None else f"{gap['degrees']:.3g}° short: {gap['text']}"
