"""Which runs are needed, at the rates that the regret benchmark found, and their losses."""

import math
import time
from dataclasses import asdict, dataclass
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

from ..regret.digest import digest
from ..regret.methods import BASELINE
from ..regret.plan import make_plan
from ..regret.results import Results
from ..regret.runs import Result, Run, task_code
from ..regret.tasks import TASKS
from ..regret.training import Training
from ..rule_version import RULE_VERSION
from . import methods

#: Each method's function and options.
METHODS = {
    "planned": (methods.planned, {}),
    "autodrop": (methods.open_ended, {"finishes": True}),
    "straight": (methods.open_ended, {"finishes": True, "early_drop": False}),
    "constant": (methods.open_ended, {"finishes": False, "observe": True}),
    "schedule-free": (methods.schedule_free, {}),
    "cut-off-decay": (methods.cut_off_decay, {}),
    "cut-off-autodrop": (methods.cut_off_autodrop, {}),
}


class StopRun(Run):
    def describe(self) -> Result:
        return {**asdict(self), "task_code": task_code(self.task), "method_code": method_code(self.method)}


@cache
def method_code(name: str) -> str:
    train, _ = METHODS[name]
    if train in (methods.open_ended, methods.cut_off_autodrop):
        return digest(train, RULE_VERSION)
    return digest(train, version("schedulefree") if train is methods.schedule_free else None)


def execute(run: Run, folder: Path | None) -> Result:
    start = time.process_time()
    scores = METHODS[run.method][0](partial(Training, TASKS[run.task], run.rate, run.seed, folder), **run.options)
    return {**run.describe(), **scores, "cpu_seconds": round(time.process_time() - start, 1)}


@dataclass(frozen=True)
class Plan:
    results: Results
    regret: Results
    tasks: list[str]
    seeds: int | None

    def runs(self, names: list[str]) -> list[Run]:
        runs = [run for name in names for task in self.tasks for run in self.runs_of(task, name)]
        return sorted(runs, key=lambda run: run.seed)

    def missing(self, names: list[str]) -> list[Run]:
        return [run for run in self.runs(names) if run not in self.results]

    def runs_of(self, task: str, name: str) -> list[Run]:
        tuned = self._tuned(task, name if name == "schedule-free" else BASELINE)
        options = tuned[0].options if name == "schedule-free" else METHODS[name][1]
        runs: list[Run] = [StopRun(task, name, run.rate, run.seed, options) for run in tuned]
        if name == "constant":  # where the rate never dropped, that run is this one
            pairs = zip(runs, self.runs_of(task, "straight"), strict=True)
            return [run if other in self.results and self.results[other]["drops"] else other for run, other in pairs]
        return runs

    def ratios(self, task: str, name: str, way: str, split: str) -> list[list[float]]:
        """For each seed, at each stop."""
        ratios = []
        runs = zip(self.runs_of(task, name), self.runs_of(task, "planned"), self._tuned(task, BASELINE), strict=True)
        for run, planned, whole in runs:
            bases = [*self._losses(planned, "weights", split), self.regret.loss(whole, split)]
            ratios.append([loss / base for loss, base in zip(self._losses(run, way, split), bases, strict=True)])
        return ratios

    def _losses(self, run: Run, way: str, split: str) -> list[float]:
        return [math.inf if score[split] is None else score[split] for score in self.results[run][way]]

    def _tuned(self, task: str, name: str) -> list[Run]:
        plan = make_plan(self.regret, task, name)
        if not plan.columns:
            raise SystemExit(f"The best rate of {name} on {task} is not known. Run the regret benchmark first.")
        return plan.columns["tuned"][: self.seeds]
