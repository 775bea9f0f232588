"""Which runs are needed: first those that tune on validation data, and then those that test."""

from collections.abc import Iterable
from typing import Any

from .methods import METHODS
from .runs import Results, Run
from .tasks import MAIN_TASKS, TASKS

TUNING_SEEDS = (100, 101)
TEST_SEEDS = (0, 1, 2)
MULTIPLES = (0.1, 1, 10)
RATES = [float(f"{digit}e{exponent}") for exponent in range(-9, 4) for digit in (1, 2, 5)]
LONG_METHODS = ("auto", "linear", "wsd", "plateau", "schedule-free", "open-ended")


class Unfinished(Exception):
    """A choice that cannot be made before these runs are done."""

    def __init__(self, runs: list[Run]) -> None:
        self.runs = runs


def methods_of(task: str) -> Iterable[str]:
    return METHODS if task in MAIN_TASKS else LONG_METHODS


def tuned_rate(results: Results, task: str, method: str) -> float:
    """Climbs `RATES` until both neighbours are worse. Methods without a rate of their own take linear decay's."""
    if not METHODS[method].has_own_rate:
        method = "linear"
    if method == "linear":
        rung = RATES.index(TASKS[task].first_guess)
    else:  # Schedule-Free's README: 10 to 50 times the usual rate for SGD, and 1 to 10 times for AdamW
        rung = RATES.index(tuned_rate(results, task, "linear")) + (4 if TASKS[task].uses_sgd else 1)
    while True:
        # The lowest wins a tie, so that the search leaves a stretch where every run diverges.
        rungs = [near for near in (rung - 1, rung, rung + 1) if 0 <= near < len(RATES)]
        trials = [[Run(task, method, RATES[near], seed, "validation") for seed in TUNING_SEEDS] for near in rungs]
        best = rungs[_best(results, trials)]
        if best == rung:
            return RATES[rung]
        rung = best


def tuned_options(results: Results, task: str, method: str) -> dict[str, Any]:
    candidates = METHODS[method].candidates
    if len(candidates) == 1:
        return candidates[0]
    task = task.removesuffix("-long")
    rate = tuned_rate(results, task, method)
    trials = [[Run(task, method, rate, TUNING_SEEDS[0], "validation", options)] for options in candidates]
    return candidates[_best(results, trials)]


def final_runs(results: Results, task: str, method: str, multiple: float) -> list[Run]:
    rate = float(f"{tuned_rate(results, task, method) * multiple:.3g}")
    return [Run(task, method, rate, seed, "test", tuned_options(results, task, method)) for seed in TEST_SEEDS]


def missing_runs(results: Results, tasks: Iterable[str], methods: Iterable[str]) -> list[Run]:
    """All that can be named yet, the tuning first. Its results may call for more."""
    tuning, final = [], []
    for task in tasks:
        for method in (method for method in methods if method in methods_of(task)):
            try:
                final += [run for multiple in MULTIPLES for run in final_runs(results, task, method, multiple)]
            except Unfinished as unfinished:
                tuning += [run for run in unfinished.runs if run not in tuning]
    return [run for run in tuning + final if results.get(run) is None]


def _best(results: Results, trials: list[list[Run]]) -> int:
    if missing := [run for runs in trials for run in runs if results.get(run) is None]:
        raise Unfinished(missing)
    return min(range(len(trials)), key=lambda index: sum(map(results.loss, trials[index])))
