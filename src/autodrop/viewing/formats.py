"""Reads one file of any kind that describes a run."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..checkpoint.migration import migrate, migrate_run_file
from ..checkpoint.schema import FORMAT_VERSION, check
from ..reporting.run_file_format import PASSED_LOSS, VERSION, VERSION_KEY
from ..schedule.state import State
from .run import Curve, RecordedRun, RunError

EXPECTED = "a trainer_state.json, an autodrop_run.json or a checkpoint's autodrop/state.json"
HEAD_BYTES = 4096
# Of a record. A summary lists the rate of each step.
MOST_BYTES = 2**29
MOST_STEPS = 10**8


def read_file(path: Path) -> RecordedRun:
    run = _interpret(path, _read_json(path))
    if not 0 <= run.steps <= MOST_STEPS:
        raise RunError(f"{path} is damaged: its count of steps is not between 0 and {MOST_STEPS:,}.")
    return run


def _interpret(path: Path, content: Any) -> RecordedRun:
    try:
        if isinstance(content, list) and content and "angle" in content[0]:
            return RecordedRun(path, int(content[-1]["step"]), history=_history(content))
        if isinstance(content, dict) and VERSION_KEY in content:
            return _from_run_file(path, content)
        if isinstance(content, dict) and "log_history" in content:
            return _from_log(path, content)
        if isinstance(content, dict) and {"format_version", "history"} <= content.keys():
            return _from_checkpoint(path, content)
    except RunError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, IndexError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise RunError(f"{path} is damaged, or is not the record of a run: {cause}.") from error
    raise RunError(f"{path} is JSON, but not the record of a run. Give {EXPECTED}.")


def _read_json(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
            encoding = json.detect_encoding(head)  # of a file that an editor saved again
            start = head.decode(encoding, "replace").lstrip()[:1]
            if not start and len(head) < HEAD_BYTES:
                raise RunError(f"{path} is empty.")
            if start not in "{[":  # before gigabytes of weights are read
                raise RunError(f"{path} is not JSON. Give {EXPECTED}.")
            if (size := path.stat().st_size) > MOST_BYTES:
                raise RunError(f"{path} is damaged, or is not the record of a run: it has {size / 1e9:.3g} GB.")
            text = (head + file.read()).decode(encoding, "replace")
        return json.loads(text)
    except OSError as error:
        raise RunError(f"cannot read {path}: {error.strerror or error}.") from error
    except RecursionError:
        raise RunError(f"{path} is nested too deeply to be the record of a run.") from None
    except json.JSONDecodeError as error:
        is_cut = error.msg.startswith("Unterminated") or not any(mark in text[error.pos :] for mark in ",}]")
        problem = "is cut off, or is still being written" if is_cut else f"is not valid JSON ({error.msg})"
        raise RunError(f"{path} {problem}: line {error.lineno}, column {error.colno}.") from error


def _from_run_file(path: Path, content: dict[str, Any]) -> RecordedRun:
    if content[VERSION_KEY] != VERSION:
        raise RunError(f"{path} has format {content[VERSION_KEY]!r}, and this release reads {VERSION}. Upgrade it.")
    content = migrate_run_file(content)
    return RecordedRun(
        path,
        int(content["steps"]),
        _optional_count(content["total_steps"]),
        _curves(content["log_history"]),
        _history(content["history"]),
        _settings(content),
        Curve([_count(step) for step, _ in content["rates"]], [float(rate) for _, rate in content["rates"]]),
        [{"step": _count(miss["step"]), **_gap(miss)} for miss in content["near_misses"]],
        None if content["gap"] is None else _gap(content["gap"]),
        None if content["ramp_start"] is None else _count(content["ramp_start"]),
        _advice(content.get("advice")),
        None if content.get("verdict") is None else [str(line) for line in content["verdict"]],
        _trials(content.get("choice")),
        _finite(content.get("found_lr")),
    )


def _from_checkpoint(path: Path, content: dict[str, Any]) -> RecordedRun:
    if content["format_version"] > FORMAT_VERSION:
        raise RunError(
            f"{path} has format {content['format_version']}, and this release reads {FORMAT_VERSION}. Upgrade it."
        )
    state = migrate(content)
    steps, schedule, settings = state["steps"], State.from_saved(state["schedule"]), _settings(state)
    peak = float(f"{max(state['rate']['peaks']) * state['rate']['factor']:.12g}")
    warmup_steps = state["rate"]["warmup_steps"]
    # In older formats the rate was sought in the run's first steps.
    was_sought = state["may_rehearse"] or any(r["event"] == "settled" and r["step"] for r in state["history"])
    known = {1: 0.0} if warmup_steps else {}
    known |= {} if was_sought else {warmup_steps + 1: peak}
    if (
        not (settings["keep_schedule"] or settings["observe"] or schedule.requested_ramp)
        and steps >= warmup_steps
        and not state["may_rehearse"]
    ):
        known[steps + 1] = max(peak * schedule.scale(steps), min(peak, settings["min_lr"]))
    return RecordedRun(
        path,
        steps,
        _optional_count(schedule.ramp.end if schedule.ramp else state["plan"].get("total_steps")),
        {"known_rate": Curve(list(known), list(known.values()))},
        _history(state["history"]),
        settings,
        ramp_start=schedule.dropped_at,
        trials=_trials(state["choice"]),
        found_lr=peak,
    )


def _from_log(path: Path, content: dict[str, Any]) -> RecordedRun:
    log = content["log_history"]
    if not isinstance(log, list):
        raise TypeError("its log_history is not a list")
    curves = _curves(log)
    history = _history_in_log(log)
    last_steps = [curve.steps[-1] for curve in curves.values()] + [record["step"] for record in history[-1:]]
    steps = max([int(content.get("global_step", content.get("step", 0))), *last_steps])
    total_steps = _optional_count(content.get("max_steps"))
    return RecordedRun(path, steps, total_steps, curves, history, is_from_trainer="global_step" in content)


def _curves(log: list[dict[str, Any]]) -> dict[str, Curve]:
    curves: dict[str, Curve] = defaultdict(Curve)
    step = 0
    for entry in log:
        step = _count(entry.get("step", step))  # a callback's own entry may have none
        for key, value in entry.items():
            if key != "step" and not key.startswith("autodrop/") and type(value) in (float, int):
                curve = curves[key]
                curve.steps.append(step)
                curve.values.append(float(value))
    if passed := curves.pop(PASSED_LOSS, None):
        curves.setdefault("loss", passed)
    return dict(curves)


def _history_in_log(log: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Trainer's log has counters in place of events, and no reasons."""
    entries = [entry for entry in log if "autodrop/lr" in entry or "autodrop/angle" in entry]
    averaged = [entry.get("autodrop/averaging", 0) for entry in entries]
    counts: list[Any] = [entry.get("autodrop/drops") for entry in entries]
    history = []
    drops = 0
    for index, entry in enumerate(entries):
        event = None
        if counts[index] is not None:
            event, drops = "drop" if counts[index] > drops else None, counts[index]
        if event is None and averaged[index] == 1 and not (index and averaged[index - 1]):
            event = "averaging"
        history.append(_record(entry["step"], entry.get("autodrop/angle"), entry.get("autodrop/lr"), event, None))
    return history


def _history(records: list[Any]) -> list[dict[str, Any]]:
    return [_record(r["step"], r["angle"], r["lr"], r["event"], r.get("reason")) for r in records]


def _record(step: Any, angle: Any, rate: Any, event: Any, reason: Any) -> dict[str, Any]:
    check([event, reason], list[str | None], "an event or its reason")
    return {"step": _count(step), "angle": _finite(angle), "lr": _finite(rate), "event": event, "reason": reason}


def _settings(content: Mapping[str, Any]) -> dict[str, Any]:
    check(content["config"], dict[str, Any], "config")
    check(content["config"]["policy"], str, "config.policy")
    check(content["plan"], dict[str, float | None], "plan")
    _finite(content["plan"]["min_lr"])  # or it is too large to show
    return {**content["config"], **{name: value for name, value in content["plan"].items() if name != "total_steps"}}


def _gap(saved: dict[str, Any]) -> dict[str, Any]:
    return {"degrees": _finite(saved["degrees"]), "text": str(saved["text"])}


def _trials(choice: Any) -> list[tuple[float, float | None]]:
    return [(float(trial["rate"]), _finite(trial["loss"])) for trial in (choice or {}).get("trials", ())]


def _advice(saved: dict[str, Any] | None) -> dict[str, Any] | None:
    return None if saved is None else {"lr": _finite(saved["lr"]), "text": str(saved["text"])}


def _finite(value: Any) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _count(value: Any) -> int:
    if not 0 <= int(value) <= MOST_STEPS:
        raise ValueError(f"{value!r:.20} is no step")
    return int(value)


def _optional_count(value: Any) -> int | None:
    return int(value) if value and value > 0 else None
