"""Keeps the file that `autodrop plot` and `autodrop show` read. Training never depends on it."""

import atexit
import json
import os
import time
import uuid
from collections.abc import Mapping
from dataclasses import asdict
from itertools import chain, count
from pathlib import Path
from typing import Any, SupportsFloat

from ..checkpoint.atomic import write_text
from ..checkpoint.schema import Record
from .log import Log
from .run_file_format import PASSED_LOSS, PATTERN, SUFFIX, VERSION, VERSION_KEY
from .run_view import RunView

# The file is rewritten whole, so how often depends on how long that takes.
SHARE_OF_TIME = 3e-4
ALLOWANCE_SECONDS = 0.01
ROUNDING = 1e-14  # of a rate, as a share of it

_HEAD_BYTES = 100  # enough for the writer and its step

_training: set["RunFile"] = set()  # from their first step until they are closed


class RunFile:
    def __init__(
        self,
        name: str,
        folder: str | os.PathLike[str] | None,
        run: RunView,
        log: Log,
        *,
        writes: bool,
        trainer_log: list[dict[str, Any]] | None,
    ) -> None:
        self._next_rate = 0.0  # the largest group's
        self._trainer_log = trainer_log  # stands in for `note_values`
        self._file_name = name + SUFFIX
        self._path = Path(folder, self._file_name).absolute() if writes and folder is not None else None
        self._writer = uuid.uuid4().hex
        self._heads_at_first = {} if self._path is None else _heads_in(self._path.parent)
        self._run = run
        self._log = log
        self._writes = writes
        self._next_write = 0.0

    def follow(self, step: int, history: list[Record]) -> None:
        """Begin anew, after so many steps. The history is only read."""
        _training.discard(self)
        self._written: tuple[int, int] | None = None  # the entries and steps in the file
        self._steps = step
        self._history = history
        self._rates: list[tuple[int, float]] = []
        self._near_misses: list[dict[str, Any]] = []
        self._values: list[dict[str, Any]] = []
        self._last_event_step = 0
        self._verdict: list[str] | None = None

    def note_next_rate(self, rate: float) -> None:
        self._next_rate = rate

    def note_step(self, step: int) -> None:
        """Keep only the corners of the rate's curve, so that a hold or a ramp of any length takes two."""
        self._steps = step
        if not self._writes:
            return
        corners = self._rates
        rate = self._next_rate
        if len(corners) >= 2:
            (first_step, first), (last_step, last) = corners[-2:]
            on_the_line = last + (last - first) / (last_step - first_step) * (step - last_step)
            if abs(rate - on_the_line) <= ROUNDING * max(first, rate):
                corners.pop()
        corners.append((step, rate))

    def note_measurement(self) -> None:
        """Keep the smallest gap between each decision and the next."""
        record = self._history[-1]
        gap = self._run.schedule.gap()
        misses = self._near_misses
        if record["event"]:
            self._last_event_step = record["step"]
        elif gap is not None and gap.degrees is not None:
            miss = {"step": record["step"], **asdict(gap)}
            if not misses or misses[-1]["step"] < self._last_event_step:
                misses.append(miss)
            elif gap.degrees < misses[-1]["degrees"]:
                misses[-1] = miss

    def note_values(self, values: Mapping[str, SupportsFloat]) -> None:
        entry = {}
        for name, value in values.items():
            entry[str(name)] = _number(value)
            if entry[str(name)] is None:
                raise TypeError(f"AutoDrop: cannot log {name}={value!r}: it must be one number.")
        if self._writes:
            self._values.append({**entry, "step": self._steps})
            # A run that only evaluates must not replace the record of the one that trained.
            if self._rates:
                self.refresh()

    def note_loss(self, step: int, loss: float) -> None:
        if self._writes and self._trainer_log is None:
            self._values.append({PASSED_LOSS: loss, "step": step})

    def note_verdict(self, lines: list[str]) -> None:
        self._verdict = lines
        self._written = None
        self.flush()

    def refresh(self) -> None:
        """Bring the file up to date if there is news and time for it, and at the last step in any case."""
        if self._path is None:
            return
        _training.add(self)
        has_news = self._written is None or self._written[0] != self._entries()
        if self._steps == self._last_step() or (has_news and time.monotonic() >= self._next_write):
            self.flush()

    def flush(self) -> None:
        now = self._entries(), self._steps
        if self._path is None or self not in _training or now == self._written:
            return
        start = time.monotonic()
        if not self._may_replace(self._path):
            names = chain([self._file_name], (f"autodrop_{number}{SUFFIX}" for number in count(1)))
            taken, self._path = self._path, next(filter(self._may_replace, map(self._path.with_name, names)))
            self._log.info(f"another run is writing {taken}, so the record of this one goes to {self._path.name}.")
        self._write(self._path)
        self._written = now
        saved_up = start - ALLOWANCE_SECONDS / SHARE_OF_TIME
        self._next_write = max(self._next_write, saved_up) + (time.monotonic() - start) / SHARE_OF_TIME

    def close(self) -> None:
        self.flush()
        _training.discard(self)

    def close_at_exit(self) -> None:
        """A run that was never closed may have been given up for a later one."""
        if self._path is not None and self._path.parent.is_dir() and self._may_replace(self._path):
            self.close()

    def save(self, checkpoint_dir: Path) -> None:
        if self._writes:
            self.flush()
            self._write(checkpoint_dir / self._file_name)

    def load(self, checkpoint_dir: Path) -> None:
        """Take up the record that `save` left, once `follow` has the history of the same checkpoint."""
        path = checkpoint_dir / self._file_name
        self._last_event_step = next((r["step"] for r in reversed(self._history) if r["event"]), 0)
        if not self._writes or not path.exists():
            return
        try:
            saved = json.loads(path.read_bytes())
            if (saved[VERSION_KEY], saved["steps"], saved["history"]) != (VERSION, self._steps, self._history):
                raise ValueError("it is of another run or release")
            corners = {int(step): float(rate) for step, rate in saved["rates"] if step <= self._steps}
            misses = [{**m, "step": int(m["step"]), "degrees": float(m["degrees"])} for m in saved["near_misses"]]
            values = [dict(entry) for entry in saved["log_history"]]
        except (OSError, ValueError, KeyError, TypeError) as error:
            self._log.warning(f"cannot read {path} ({error}). Training is not affected; plots will lack some detail.")
            return
        self._rates = sorted(corners.items())
        self._near_misses = misses
        self._values = values

    def _may_replace(self, path: Path) -> bool:
        """Not if another run, in this process or any other, has written it since this one began."""
        head = _head_of(path)
        return head in (None, self._heads_at_first.get(path)) or self._writer.encode() in (head or b"")

    def _last_step(self) -> int | None:
        end = self._run.schedule.requested_end
        return self._run.shape.total_steps if end is None else end

    def logged(self) -> list[dict[str, Any]]:
        return self._values if self._trainer_log is None else self._trainer_log

    def _entries(self) -> int:
        return len(self._history) + len(self.logged())

    def _advice(self) -> dict[str, Any] | None:
        run = self._run
        if run.found_rate == run.given_rate:
            return None
        how = "low" if run.found_rate > run.given_rate else "high"
        text = f"the learning rate of {run.name(run.given_rate)} was too {how}. Try {run.name(run.found_rate)}"
        return {"lr": run.found_rate, "text": text}

    def _write(self, path: Path) -> None:
        gap = self._run.schedule.gap()
        content = {
            VERSION_KEY: VERSION,
            "writer": self._writer,
            "steps": self._steps,
            "config": asdict(self._run.config),
            "plan": self._run.schedule.plan.saved(),
            "total_steps": self._last_step(),
            "ramp_start": self._run.schedule.now.dropped_at,
            "found_lr": self._run.found_rate,
            "choice": self._run.rehearsal.choice,
            "history": self._history,
            "rates": self._rates,
            "near_misses": self._near_misses,
            "gap": None if gap is None else asdict(gap),
            "advice": self._advice(),
            "verdict": self._verdict,
            "log_history": [entry for entry in self.logged() if "autodrop/lr" not in entry],
        }
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_text(path, json.dumps(content, default=_number, skipkeys=True))
        except (OSError, ValueError) as error:
            self._log.warning_once("run file", f"cannot write {path} ({error}). Training goes on without it.")


def _number(value: Any) -> float | None:
    """Loops and other callbacks log tensors, arrays and tables."""
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        return None


def _heads_in(folder: Path) -> dict[Path, bytes | None]:
    try:
        return {path: _head_of(path) for path in folder.glob(PATTERN)}
    except OSError:
        return {}


def _head_of(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError:
        return None


@atexit.register
def _close_all() -> None:
    for run_file in list(_training):
        run_file.close_at_exit()
