"""Which runs the study needs, at the rates that the regret benchmark found, and how each is made."""

import time
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

from autodrop.rule_version import RULE_VERSION

from ..regret.digest import digest
from ..regret.methods import BASELINE
from ..regret.plan import make_plan
from ..regret.results import Results
from ..regret.runs import Result, Run, task_code
from ..regret.tasks import TASKS
from ..regret.training import Training
from .designs import CLIMBS, DESIGNS
from .experiments import record_ladder, search_and_hold
from .hold import hold_after_warmup

HOLD = "hold"
HOLD_FACTORS = (1, 1 / 2, 2, 1 / 4, 4, 1 / 8)  # of the tuned rate
#: The user's rate over the tuned one, and `find_lr`.
COLUMNS = {
    "tuned": (1, False),
    "× 3": (3, False),
    "× 10": (10, False),
    "× 100": (100, False),
    "free, ÷ 100": (1 / 100, True),
    "free, ÷ 10": (1 / 10, True),
    "free, tuned": (1, True),
}


class StudyRun(Run):
    """Its method is a hold, one of `CLIMBS` or one of `DESIGNS`."""

    def describe(self) -> Result:
        return {**asdict(self), "task_code": task_code(self.task), "method_code": method_code(self.method)}


@cache
def method_code(name: str) -> str:
    if name in CLIMBS:
        return digest(record_ladder, CLIMBS[name])
    if name in DESIGNS:
        return digest(search_and_hold, DESIGNS[name], RULE_VERSION)
    return digest(hold_after_warmup, RULE_VERSION)


def execute(run: Run, folder: Path | None) -> Result:
    training = Training(TASKS[run.task], run.rate, run.seed, folder)
    start = time.process_time()
    if run.method in CLIMBS:
        details = record_ladder(training, CLIMBS[run.method], **run.options)
    elif run.method in DESIGNS:
        details = search_and_hold(training, DESIGNS[run.method], **run.options)
    else:
        details = hold_after_warmup(training) or {}
    scores = {} if run.method in CLIMBS else {"validation": training.evaluate("validation")}
    return {**run.describe(), **details, **scores, "cpu_seconds": round(time.process_time() - start, 1)}


@dataclass(frozen=True)
class Plan:
    regret: Results
    tasks: list[str]
    seeds: list[int]

    def baseline(self, task: str, seed: int) -> Run:
        """Linear decay at its best rate, which is a run of the regret benchmark."""
        if not (columns := make_plan(self.regret, task, BASELINE).columns):
            raise SystemExit(f"The best rate on {task} is not known. Run the regret benchmark first.")
        tuned = columns["tuned"][0]
        return Run(task, BASELINE, tuned.rate, seed, tuned.options)

    def hold(self, task: str, factor: float) -> Run:
        return StudyRun(task, HOLD, self._rate(task, factor), seed=0)

    def ladder(self, task: str, climb: str, column: str, seed: int) -> Run:
        factor, _ = COLUMNS[column]
        return StudyRun(task, climb, self._rate(task, factor), seed, {"ceiling": self._rate(task, max(64, 4 * factor))})

    def trial(self, task: str, design: str, column: str, seed: int) -> Run:
        factor, find_lr = COLUMNS[column]
        return StudyRun(task, design, self._rate(task, factor), seed, {"find_lr": find_lr})

    def _rate(self, task: str, factor: float) -> float:
        return float(f"{self.baseline(task, 0).rate * factor:.3g}")
