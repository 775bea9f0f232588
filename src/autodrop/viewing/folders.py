"""Finds the files of a run, and joins those that belong together."""

import os
import re
from dataclasses import replace
from pathlib import Path

from ..reporting.run_file_format import FILE_NAME, PATTERN
from .formats import read_file
from .run import RecordedRun, RunError

LOGS = ("trainer_state.json", "loop_state.json")
DETAILS = (FILE_NAME, "autodrop/state.json", "autodrop_history.json")
NUMBERED = re.compile(r"(?:checkpoint|ckpt|step|epoch)s?[-_]?(\d+)")


def read_run(location: str | os.PathLike[str]) -> RecordedRun:
    """`location` is an output folder, a checkpoint, or one of their files."""
    path = Path(os.path.expanduser(location))
    try:
        if not path.exists():
            raise RunError(f"{path} does not exist.")
        return _read_folder(path) if path.is_dir() else _with_details(read_file(path))
    except OSError as error:
        raise RunError(f"cannot read {path}: {error.strerror or error}.") from error


def _read_folder(folder: Path) -> RecordedRun:
    if folder.name.startswith("autodrop") and (folder / "state.json").is_file():
        return read_file(folder / "state.json")
    own = _first(folder, LOGS)
    if (folder / FILE_NAME).is_file():
        live = _read_live(folder, own)
        others = sorted(path.name for path in folder.glob(PATTERN) if path.name != FILE_NAME)
        live.notes.extend(f"{folder} also holds the record of another run: {name}." for name in others)
        return live
    own = own or _first(folder, DETAILS)
    run = None if own is None else read_file(own)
    try:
        latest = _latest_checkpoint(folder)
    except RunError:
        if run is None:
            raise
        latest = None
    if run is None or (latest is not None and latest.steps > run.steps):
        run, latest = latest, run
    if run is None:
        raise RunError(f"{folder} holds no run: no {LOGS[0]}, no {FILE_NAME}, and no checkpoint with one.")
    if latest is not None and not _agree(run, latest):
        run.notes.append(f"showing {run.source}; {latest.source} is of another run.")
    return _with_details(run)


def _read_live(folder: Path, log_path: Path | None) -> RecordedRun:
    """The file that AutoDrop keeps is its latest run, unless a log was saved after it."""
    live = read_file(folder / FILE_NAME)
    checkpoint_logs = [path for checkpoint in _checkpoints(folder) if (path := _first(checkpoint, LOGS))]
    later = [path for path in (log_path, *checkpoint_logs) if path and _changed(path) > _changed(live.source)]
    if not later:
        return live
    try:
        logged = read_file(later[0] if later[0] == log_path else max(later, key=_changed))
    except RunError as error:
        if later[0] == log_path:
            raise
        return replace(live, notes=[f"passed over: {error}"])
    if _agree(logged, live):
        return _join(logged, live) if logged.steps >= live.steps else live
    if logged.uses_autodrop:  # an earlier run, whose files were copied later
        return live
    return replace(logged, notes=[f"showing {logged.source}; {live.source} is of an earlier run."])


def _with_details(run: RecordedRun) -> RecordedRun:
    """A log has no reasons and no settings. AutoDrop's own files, beside it or in a checkpoint, have."""
    if run.settings is not None:
        return run
    folder = run.source.parent
    for path in (place / name for place in (folder, *_checkpoints(folder)[:2]) for name in DETAILS):
        if path == run.source or not path.is_file():
            continue
        try:
            details = read_file(path)
        except RunError as error:
            run.notes.append(f"passed over: {error}")
            continue
        if not _agree(run, details):
            break  # another run has been here, and its files that hold no losses could pass for this one's
        run = _join(run, details)
        if run.settings is not None:
            break
    return run


def _agree(one: RecordedRun, other: RecordedRun) -> bool:
    """Whether one could be the beginning of the other."""
    for run, rest in ((one, other), (other, one)):
        if (
            run.is_from_trainer
            and not run.measurements
            and rest.measurements
            and rest.measurements[0]["step"] <= run.steps
        ):
            return False
    last_shared = list(zip(one.measurements, other.measurements, strict=False))[-1:]
    if any(ours[key] != theirs[key] for ours, theirs in last_shared for key in ("angle", "lr")):
        return False
    if "loss" not in one.curves or "loss" not in other.curves:
        return True
    losses = one.curves["loss"].values, other.curves["loss"].values
    last = min(map(len, losses)) - 1
    return repr(losses[0][last]) == repr(losses[1][last])  # NaN too


def _join(logged: RecordedRun, details: RecordedRun) -> RecordedRun:
    history = [record for record in details.history if record["step"] <= logged.steps]
    known = sum(record["step"] <= logged.steps for record in details.measurements)
    is_level = len(details.measurements) == known >= len(logged.history)
    return replace(
        logged,
        total_steps=(details.total_steps if is_level else None) or logged.total_steps or details.total_steps,
        curves={**details.curves, **logged.curves} if is_level else logged.curves,
        history=history + logged.history[known:],
        settings=details.settings,
        ramp_start=details.ramp_start,
        advice=details.advice,
        verdict=details.verdict if is_level else None,
        trials=details.trials,
        found_lr=details.found_lr,
        rates=details.rates if is_level or details.steps >= logged.steps else logged.rates,
        near_misses=[miss for miss in details.near_misses if miss["step"] <= logged.steps],
        gap=details.gap if is_level else None,
    )


def _latest_checkpoint(folder: Path) -> RecordedRun | None:
    """A running job may be writing the very latest."""
    errors: list[RunError] = []
    for checkpoint in _checkpoints(folder):
        if (path := _first(checkpoint, LOGS + DETAILS)) is None:
            continue
        try:
            return replace(read_file(path), notes=[f"passed over: {error}" for error in errors])
        except RunError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return None


def _checkpoints(folder: Path) -> list[Path]:
    """Latest first. Accelerate's automatic names stand under `checkpoints`."""
    paths = [*folder.glob("*"), *folder.glob("checkpoints/*")]
    numbers = {path: int(match[1]) for path in paths if (match := NUMBERED.fullmatch(path.name))}
    if numbers:
        return sorted(numbers, key=numbers.__getitem__, reverse=True)
    saved = [path for path in paths if (path / DETAILS[1]).is_file()]
    return saved if len(saved) == 1 else []  # several, under names of the user's own, may be several runs


def _first(folder: Path, names: tuple[str, ...]) -> Path | None:
    return next((folder / name for name in names if (folder / name).is_file()), None)


def _changed(path: Path) -> int:
    return path.stat().st_mtime_ns
