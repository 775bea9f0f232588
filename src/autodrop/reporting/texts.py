"""A run's settings and story, for trackers and model cards."""

from dataclasses import asdict
from typing import Any

from ..checkpoint.schema import ChoiceState, Record
from .run_view import RunView


def settings(run: RunView) -> dict[str, Any]:
    return {"given_lr": run.given_rate, "found_lr": run.found_rate, **asdict(run.config)}


def trials(choice: ChoiceState) -> str:
    rows = sorted((trial["rate"], trial["loss"]) for trial in choice["trials"])
    cells = [[f"{rate:.2g}", "diverged" if loss is None else f"{loss:.4g}"] for rate, loss in rows]
    return _table(["rate", f"loss in a trial of {choice['steps']} steps"], cells)


def decisions(history: list[Record]) -> str:
    rows = [[str(r["step"]), r["event"], f"{r['lr']:.3g}", r["reason"] or ""] for r in history if r["event"]]
    return _table(["step", "event", "next rate", "reason"], rows)


def as_a_list(lines: list[str]) -> str:
    return "".join(f"- {line}\n" for line in lines)


def schedule(run: RunView, history: list[Record], own: str) -> str:
    """What the rate did after the warm-up. `own` names the user's schedule."""
    plan, ramp = run.schedule.plan, run.schedule.now.ramp
    drops = [record["step"] for record in history if record["event"] == "drop"]
    by_factor = [step for step in drops if step != run.schedule.now.dropped_at]
    parts = [own if run.config.keep_schedule else f"held at {plan.held_share:.0%} of the rate"]
    if by_factor:
        steps = ", ".join(map(str, by_factor)) if len(by_factor) < 6 else f"{by_factor[0]}, …, {by_factor[-1]}"
        parts.append(f"multiplied by {plan.settings.factor:g} at step{'s' * (len(by_factor) > 1)} {steps}")
    if ramp is not None:
        parts.append(f"a linear ramp from step {ramp.start + 1} to step {ramp.end}")
    return own if parts == [own] else f"AutoDrop ({', then '.join(parts)})"


def _table(header: list[str], rows: list[list[Any]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
