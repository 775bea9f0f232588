"""Regret as Markdown: a run's loss over that of linear decay at its best rate and the same seed."""

import math
from collections.abc import Iterable
from statistics import fmean

from autodrop.rule_version import RULE_VERSION

from .methods import BASELINE, METHODS
from .plan import COLUMNS, Plan, make_plan
from .results import Results
from .runs import method_code
from .tasks import TASKS

INCOMPLETE = "…"
GOOD_ADVICE = 3.0001  # a factor of 3 counts, however it was rounded


def regret(results: Results, plan: Plan, baseline: Plan, column: str, split: str) -> float | None:
    """The geometric mean over seeds, or `None` while a run is missing."""
    if not plan.columns or not baseline.columns or any(run not in results for run in plan.columns[column]):
        return None
    pairs = zip(plan.columns[column], baseline.columns["tuned"], strict=True)
    return _geometric_mean(results.loss(run, split) / results.loss(best, split) for run, best in pairs)


def document(results: Results, tasks: list[str], methods: list[str], split: str, seeds: int | None = None) -> str:
    plans = {(task, name): make_plan(results, task, name, seeds) for task in tasks for name in {BASELINE, *methods}}
    regrets = {
        (task, name, column): regret(results, plan, plans[task, BASELINE], column, split)
        for (task, name), plan in plans.items()
        for column in COLUMNS
    }
    parts = [
        "# Regret",
        f"{split.capitalize()} loss over that of linear decay at its best rate, as a geometric mean over seeds. Rates "
        "and settings were chosen on validation loss. AutoDrop gets linear decay's rates; the peers have their own.",
    ]
    digests = ", ".join(f"{name} `{method_code(name)}`" for name in methods)
    parts.append(f"AutoDrop's rules are at version {RULE_VERSION}. The rows' code has the digests {digests}.")
    if seeds:
        parts.append(f"**A preview**, of at most {seeds} of each task's seeds.")
    if None in regrets.values():
        parts.append(f"**Incomplete:** {INCOMPLETE} marks a figure whose runs are missing, or were made by other code.")

    groups = {
        "All tasks below": tasks,
        "Fine-tunes": [task for task in tasks if TASKS[task].is_fine_tune],
        "Held out from the design": [task for task in tasks if TASKS[task].is_held_out],
    }
    for title, group in groups.items():
        if group:
            rows = [
                [
                    METHODS[name].title,
                    *(_summary([regrets[task, name, column] for task in group]) for column in COLUMNS),
                ]
                for name in methods
            ]
            parts += [f"## {title}", _table(["geometric mean (worst task)", *COLUMNS], rows)]
    if advisers := [name for name in methods if METHODS[name].uses_autodrop]:
        rows = [
            [METHODS[name].title, *(_advice(results, plans, tasks, name, column) for column in COLUMNS)]
            for name in advisers
        ]
        caption = "Runs whose advice was within a factor of 3 of the best rate, of those with advice, in all runs."
        parts += ["## Advice", caption, _table(["", *COLUMNS], rows)]
    for task in tasks:
        rows = [
            [
                METHODS[name].title,
                *(_figure(regrets[task, name, column]) for column in COLUMNS),
                *_choice(results, plans[task, name], split),
            ]
            for name in methods
        ]
        parts += [f"## {TASKS[task].title}", _table(["", *COLUMNS, "tuned rate", "its loss", "settings"], rows)]
    return "\n\n".join(parts) + "\n"


def _advice(results: Results, plans: dict[tuple[str, str], Plan], tasks: list[str], name: str, column: str) -> str:
    ratios = []
    for plan in (plans[task, name] for task in tasks):
        if not plan.columns or any(run not in results for run in plan.columns[column]):
            return INCOMPLETE
        ratios += [(results[run].get("advice") or 0) / plan.columns["tuned"][0].rate for run in plan.columns[column]]
    good = sum(1 / GOOD_ADVICE <= ratio <= GOOD_ADVICE for ratio in ratios)
    return f"{good} of {sum(map(bool, ratios))}, in {len(ratios)}"


def _choice(results: Results, plan: Plan, split: str) -> list[str]:
    if not plan.columns:
        return [INCOMPLETE] * 3
    runs = plan.columns["tuned"]
    settings = ", ".join(f"{name}={value}" for name, value in runs[0].options.items())
    loss = fmean(results.loss(run, split) for run in runs)
    return ["none" if runs[0].rate is None else f"{runs[0].rate:g}", _figure(loss), settings]


def _summary(regrets: list[float | None]) -> str:
    return INCOMPLETE if None in regrets else f"{_figure(_geometric_mean(regrets))} ({_figure(max(regrets))})"


def _figure(value: float | None) -> str:
    if value is None:
        return INCOMPLETE
    return f"{value:.3f}" if math.isfinite(value) else "diverged"


def _geometric_mean(values: Iterable[float]) -> float:
    return math.exp(fmean(map(math.log, values)))


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
