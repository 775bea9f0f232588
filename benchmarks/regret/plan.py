"""Which runs the benchmark needs, given those that it has. Every choice here is made on validation loss."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from itertools import product
from statistics import fmean
from typing import Any

from .methods import BASELINE, COLUMNS, METHODS, TUNED
from .results import Results
from .runs import Run, key
from .tasks import TASKS

HELD_OUT_SEED = 2  # those below it tune the rates
WIDEST_SEARCH = 8  # notches each way


@dataclass(frozen=True)
class Plan:
    """One method on one task. `columns` has each column's runs, by seed, once the tuned rate is known."""

    missing: list[Run]
    columns: dict[str, list[Run]] = field(default_factory=dict)


def rate_at(notch: int) -> float:
    return float(f"{3 if notch % 2 else 1}e{notch // 2}")


def notch_of(rate: float) -> int:
    return round(2 * math.log10(rate))


def make_plan(results: Results, task: str, name: str, seeds: int | None = None) -> Plan:
    """`seeds` limits the plan to the first ones, for a preview."""
    method = METHODS[name]
    seeds = seeds or HELD_OUT_SEED

    def runs_at(notch: int | None, options: dict[str, Any]) -> list[Run]:
        untuned = TASKS[task].usual_rate if method.rate == "usual" else None
        return [Run(task, name, untuned if notch is None else rate_at(notch), seed, options) for seed in range(seeds)]

    def lacking(groups: Iterable[list[Run]]) -> list[Run]:
        return [run for runs in groups for run in runs if run not in results]

    def loss(runs: list[Run]) -> float:
        return fmean(results.loss(run, "validation") for run in runs)

    if method.rate in ("usual", "none"):
        start = None
    elif name == BASELINE:
        start = notch_of(TASKS[task].first_guess)
    elif baseline := make_plan(results, task, BASELINE, seeds).columns:
        start = notch_of(baseline["tuned"][0].rate * method.guess_factors[TASKS[task].uses_sgd])
    else:
        return Plan([])

    finalists, missing = [], []
    for options in method.candidates:
        best = start
        if method.rate == "baseline":  # there is nothing to choose
            finalists.append((0.0, best, options))
        while method.rate != "baseline":
            notches = [best, best - 1, best + 1] if method.rate == "own" else [best]
            if unknown := lacking(runs_at(notch, options) for notch in notches):
                missing += unknown
                break
            losses = {notch: loss(runs_at(notch, options)) for notch in notches}
            better = min(losses, key=losses.get)
            if method.rate == "own" and losses[better] == math.inf:
                better = best - 1
            if better == best:
                finalists.append((losses[best], best, options))
                break
            if abs(better - start) > WIDEST_SEARCH:
                raise SystemExit(f"{name} has no best rate on {task} between {rate_at(start)} and {rate_at(better)}.")
            best = better
    if missing:
        return Plan(missing)

    _, best, options = min(finalists, key=lambda finalist: finalist[0])
    if best is None:
        return Plan([], dict.fromkeys(method.columns, runs_at(None, options)))
    columns = {title: runs_at(best + COLUMNS[title], options) for title in method.columns}
    return Plan(lacking(columns.values()), columns)


def with_the_held_out_seed(runs: list[Run]) -> Run:
    return replace(runs[0], seed=HELD_OUT_SEED)


def missing_runs(
    results: Results, tasks: list[str], methods: list[str], seeds: int | None = None, columns: Collection[str] = COLUMNS
) -> list[Run]:
    """Most urgent first. Others may follow from their results. The baseline is always included: all rows need it."""
    names = [name for name in METHODS if name in methods or name == BASELINE]
    runs = []
    for name, task in product(names, tasks):
        plan = make_plan(results, task, name, seeds)
        wanted = [column for title, column in plan.columns.items() if title in columns]
        runs += [run for column in wanted for run in column] if plan.columns else plan.missing
        if plan.columns and seeds is None and METHODS[name].columns != TUNED and METHODS[name].uses_autodrop:
            runs += map(with_the_held_out_seed, [make_plan(results, task, BASELINE).columns["tuned"], *wanted])
    runs = [run for run in {key(run.describe()): run for run in runs}.values() if run not in results]
    return sorted(runs, key=lambda run: (TASKS[run.task].is_held_out, names.index(run.method), run.seed))
