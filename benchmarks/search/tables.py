"""Validation regret as Markdown: estimated from recorded ladders, and measured in whole runs."""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

from ..regret.results import Results
from ..regret.tasks import TASKS
from .designs import CLIMBS, DESIGNS
from .plan import COLUMNS, HOLD_FACTORS, Plan
from .replay import interpolate, replay

#: The regret of one task in one column, or `None` while a run is missing.
Regret = Callable[[str, str], float | None]


def document(plan: Plan, results: Results, designs: list[str]) -> str:
    holding = [name for name in designs if not DESIGNS[name].decays]
    estimates = {DESIGNS[name].title: partial(_estimated, plan, results, name) for name in holding}
    trials = {DESIGNS[name].title: partial(_measured, plan, results, name) for name in designs}
    trials = {title: regret for title, regret in trials.items() if _has_a_column(regret, plan.tasks)}
    holds = [
        [TASKS[task].title, *(_figure(_held(plan, results, task, factor)) for factor in sorted(HOLD_FACTORS))]
        for task in plan.tasks
    ]
    parts = [
        "# The search",
        "Validation loss over that of linear decay at its best rate, as a geometric mean over tasks and the seeds "
        f"{plan.seeds}, with the worst task in brackets. A cell is empty unless all of its runs were made.",
        "## Whole runs",
        _summary(trials, plan.tasks),
        "## Estimated from ladders and holds",
        _summary({"no search": partial(_unsearched, plan, results), **estimates}, plan.tasks),
        "## Holds with no search, seed 0",
        _table(["times the tuned rate", *(f"{factor:g}" for factor in sorted(HOLD_FACTORS))], holds),
    ]
    for title, regret in trials.items():
        rows = [[TASKS[task].title, *(_figure(regret(task, column)) for column in COLUMNS)] for task in plan.tasks]
        parts += [f"## Whole runs: {title}", _table(["", *COLUMNS], rows)]
    return "\n\n".join(parts) + "\n"


def _measured(plan: Plan, results: Results, design: str, task: str, column: str) -> float | None:
    pairs = [(plan.trial(task, design, column, seed), plan.baseline(task, seed)) for seed in plan.seeds]
    if any(run not in results or baseline not in plan.regret for run, baseline in pairs):
        return None
    return geometric_mean(results.loss(run, "validation") / plan.regret.loss(best, "validation") for run, best in pairs)


def _estimated(plan: Plan, results: Results, name: str, task: str, column: str) -> float | None:
    design, curve = DESIGNS[name], _hold_curve(plan, results, task)
    climb = next(name for name, climb in CLIMBS.items() if climb == design.climb)
    runs = [plan.ladder(task, climb, column, seed) for seed in plan.seeds]
    if curve is None or any(run not in results for run in runs):
        return None
    rates = [replay(design, results[run], find_lr=COLUMNS[column][1]) for run in runs]
    return geometric_mean(interpolate(curve, rate / plan.baseline(task, 0).rate) for rate in rates)


def _unsearched(plan: Plan, results: Results, task: str, column: str) -> float | None:
    curve, (factor, find_lr) = _hold_curve(plan, results, task), COLUMNS[column]
    return interpolate(curve, factor) if curve and not find_lr and factor <= max(HOLD_FACTORS) else None


def _hold_curve(plan: Plan, results: Results, task: str) -> dict[float, float] | None:
    curve = {factor: _held(plan, results, task, factor) for factor in HOLD_FACTORS}
    return None if None in curve.values() else curve


def _held(plan: Plan, results: Results, task: str, factor: float) -> float | None:
    if (run := plan.hold(task, factor)) not in results:
        return None
    return results.loss(run, "validation") / plan.regret.loss(plan.baseline(task, 0), "validation")


def _has_a_column(regret: Regret, tasks: list[str]) -> bool:
    return any(_cell(regret, tasks, column) for column in COLUMNS)


def _summary(rows: dict[str, Regret], tasks: list[str]) -> str:
    cells = [[title, *(_cell(regret, tasks, column) for column in COLUMNS)] for title, regret in rows.items()]
    return _table(["", *COLUMNS], cells)


def _cell(regret: Regret, tasks: list[str], column: str) -> str:
    regrets = [regret(task, column) for task in tasks]
    return "" if None in regrets else f"{geometric_mean(regrets):.3f} ({max(regrets):.2f})"


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:.3f}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
