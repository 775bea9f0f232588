"""Single runs, and the file that keeps their results."""

import json
import logging
import math
import time
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
import transformers

from .methods import METHODS
from .tasks import TASKS
from .training import Training

Result = dict[str, Any]


@dataclass(frozen=True)
class Run:
    task: str
    method: str
    rate: float
    seed: int
    split: str
    options: dict[str, Any] = field(default_factory=dict)

    def describe(self) -> Result:
        """With the task's sizes, so that a result is not taken for that of a task that has since been resized."""
        task = TASKS[self.task]
        return {**asdict(self), "steps": task.steps, "batch_size": task.batch_size}


def prepare_process() -> None:
    logging.getLogger("autodrop").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # dead units at too high a rate would slow a run several times over
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()


def execute(run: Run, folder: Path | None) -> Result:
    training = Training(TASKS[run.task], run.rate, run.seed, folder)
    start = time.perf_counter()
    details = METHODS[run.method].train(training, **run.options) or {}
    loss, error = training.evaluate(training.data.batches(run.split))
    seconds = round(time.perf_counter() - start, 1)
    loss_or_none = round(loss, 5) if math.isfinite(loss) else None
    return {**run.describe(), "loss": loss_or_none, "error": round(error, 5), "seconds": seconds, **details}


class Results:
    """A line of JSON for each finished run. A loss of `null` is a run that diverged."""

    _KEY = ("task", "method", "rate", "seed", "split", "options", "steps", "batch_size")

    def __init__(self, path: Path) -> None:
        self._path = path
        self._known: dict[str, Result] = {}
        text = path.read_text(encoding="utf-8-sig") if path.exists() else ""
        for number, line in enumerate(text.splitlines(), start=1):
            if line.strip():
                try:
                    result = json.loads(line)
                    self._known[self._key(result)] = result
                except (ValueError, KeyError, TypeError):
                    raise SystemExit(f"Line {number} of {path} is not a result. Delete it to run it again.") from None
        self._lacks_newline = bool(text) and not text.endswith("\n")

    def get(self, run: Run) -> Result | None:
        return self._known.get(self._key(run.describe()))

    def loss(self, run: Run) -> float:
        loss = self._known[self._key(run.describe())]["loss"]
        return math.inf if loss is None else loss

    def add(self, result: Result) -> None:
        self._known[self._key(result)] = result
        with self._path.open("a", encoding="utf-8") as file:
            file.write("\n" * self._lacks_newline + _line(result))
        self._lacks_newline = False

    def forget(self, methods: Collection[str]) -> None:
        kept = {key: result for key, result in self._known.items() if result["method"] not in methods}
        if len(kept) < len(self._known):
            temporary = self._path.with_suffix(".tmp")
            temporary.write_text("".join(map(_line, kept.values())), encoding="utf-8")
            temporary.replace(self._path)
            self._known, self._lacks_newline = kept, False

    def _key(self, result: Result) -> str:
        return json.dumps([result[name] for name in self._KEY], sort_keys=True)


def _line(result: Result) -> str:
    return json.dumps(result, separators=(",", ":")) + "\n"
