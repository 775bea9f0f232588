"""Test results, gathered and compared."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean, geometric_mean

from .methods import METHODS
from .plan import MULTIPLES, Unfinished, final_runs, methods_of
from .runs import Result, Results
from .tasks import MAIN_TASKS, TASKS


@dataclass(frozen=True)
class Cell:
    """One method on one task at one rate: a result for each seed."""

    results: list[Result]

    @property
    def losses(self) -> list[float]:
        return [math.inf if result["loss"] is None else result["loss"] for result in self.results]

    @property
    def loss(self) -> float:
        return fmean(self.losses)


#: Keyed by task, method and multiple of the tuned rate. Holds only cells with all their seeds.
Scores = dict[tuple[str, str, float], Cell]


def collect(results: Results) -> Scores:
    scores = {}
    for task in TASKS:
        for method in methods_of(task):
            for multiple in MULTIPLES:
                try:
                    found = [results.get(run) for run in final_runs(results, task, method, multiple)]
                except Unfinished:
                    continue
                if None not in found:
                    scores[task, method, multiple] = Cell(found)
    return scores


def over_linear(scores: Scores, method: str, multiple: float, tasks: Iterable[str] = MAIN_TASKS) -> float | None:
    """The geometric mean, over tasks and seeds, of the loss over that of linear decay with the same seed."""
    ratios = []
    for task in tasks:
        ours, linear = scores.get((task, method, multiple)), scores.get((task, "linear", multiple))
        if ours is None or linear is None:
            return None
        ratios += [1.0 if a == b else a / b for a, b in zip(ours.losses, linear.losses, strict=True)]
    return math.inf if math.inf in ratios else 0.0 if 0.0 in ratios else geometric_mean(ratios)


def mean_ranks(scores: Scores) -> dict[str, float]:
    """By mean loss, over the main tasks and all rates. Empty until every ranked method has finished."""
    methods = [name for name, method in METHODS.items() if method.is_ranked]
    ranks: dict[str, list[float]] = {method: [] for method in methods}
    for task in MAIN_TASKS:
        for multiple in MULTIPLES:
            if any((task, method, multiple) not in scores for method in methods):
                return {}
            losses = [scores[task, method, multiple].loss for method in methods]
            for method, loss in zip(methods, losses, strict=True):
                ranks[method].append(sum(other < loss for other in losses) + (losses.count(loss) + 1) / 2)
    return {method: fmean(places) for method, places in ranks.items()}
