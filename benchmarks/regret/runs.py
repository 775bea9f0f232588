"""Single runs, and the key that ties each to the code that makes it."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
import transformers

from ..rule_version import RULE_VERSION
from .digest import digest
from .methods import METHODS, Train
from .muon import MuonTraining
from .tasks import TASKS, MuonTask, TrainerTask
from .training import Training

Result = dict[str, Any]
KEY_FIELDS = ("task", "method", "rate", "seed", "options", "task_code", "method_code")


@dataclass(frozen=True)
class Run:
    task: str
    method: str
    rate: float | None
    seed: int
    options: dict[str, Any] = field(default_factory=dict)

    def describe(self) -> Result:
        code = method_code(self.method, uses_trainer(self.task))
        return {**asdict(self), "task_code": task_code(self.task), "method_code": code}


def key(result: Result) -> str:
    return json.dumps([result[name] for name in KEY_FIELDS], sort_keys=True)


@cache
def task_code(name: str) -> str:
    return digest(TASKS[name], _kind_of_training(name))


@cache
def method_code(name: str, in_trainer: bool = False) -> str:
    method = METHODS[name]
    release = method.release_of and version(method.release_of)
    rules = RULE_VERSION if method.uses_autodrop else None
    return digest(_train(name, in_trainer), release, rules)


def uses_trainer(task: str) -> bool:
    return isinstance(TASKS[task], TrainerTask)


def is_current(result: Result) -> bool:
    task, method = result["task"], result["method"]
    if task not in TASKS or method not in METHODS:
        return False
    return (result["task_code"], result["method_code"]) == (task_code(task), method_code(method, uses_trainer(task)))


def prepare_process() -> None:
    logging.getLogger("autodrop").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # dead units at too high a rate would slow a run several times over
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()


@contextmanager
def counted_steps() -> Iterator[Callable[[], int]]:
    """Counts backward passes, since a rehearsal hides its trials from hooks and callbacks."""
    backward, passes = torch.autograd.backward, []

    def counted(*args: Any, **kwargs: Any) -> None:
        passes.append(None)
        backward(*args, **kwargs)

    with patch.object(torch.autograd, "backward", counted):
        yield lambda: len(passes)


def start_training(run: Run, folder: Path | None) -> Training:
    return _kind_of_training(run.task)(TASKS[run.task], run.rate, run.seed, folder)


def execute(run: Run, folder: Path | None) -> Result:
    training = start_training(run, folder)
    start = time.process_time()
    with counted_steps() as count:
        details = _train(run.method, uses_trainer(run.task))(training, **run.options) or {}
    scores = {split: training.evaluate(split) for split in ("validation", "test")}
    if METHODS[run.method].uses_autodrop:
        details = {**details, "extra_steps": count() - training.task.steps}
    return {**run.describe(), **scores, "cpu_seconds": round(time.process_time() - start, 1), **details}


def _kind_of_training(task: str) -> type[Training]:
    return MuonTraining if isinstance(TASKS[task], MuonTask) else Training


def _train(method: str, in_trainer: bool) -> Train:
    return METHODS[method].train_in_trainer if in_trainer else METHODS[method].train
