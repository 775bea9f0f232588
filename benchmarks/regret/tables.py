"""Regret as Markdown: a run's loss over that of linear decay at its best rate and the same seed."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from statistics import fmean

from ..rule_version import RULE_VERSION
from .methods import BASELINE, METHODS
from .plan import COLUMNS, HELD_OUT_SEED, PEERS_COLUMNS, Plan, make_plan, with_the_held_out_seed
from .results import Results
from .runs import Result, method_code, watch_code
from .tasks import TASKS

INCOMPLETE = "…"


@dataclass(frozen=True)
class Regrets:
    results: Results
    plans: dict[tuple[str, str], Plan]  # by task and method
    split: str
    columns: Collection[str]

    def of(self, task: str, name: str, column: str, *, held_out_seed: bool = False) -> float | None:
        """The geometric mean over seeds, or `None` while a run is missing."""
        runs, bests = self.plans[task, name].columns.get(column), self.plans[task, BASELINE].columns.get("tuned")
        if not (runs and bests):
            return None
        if held_out_seed:
            runs, bests = [with_the_held_out_seed(runs)], [with_the_held_out_seed(bests)]
        if any(run not in self.results for run in (*runs, *bests)):
            return None
        pairs = zip(runs, bests, strict=True)
        return _geometric_mean(
            self.results.loss(run, self.split) / self.results.loss(best, self.split) for run, best in pairs
        )

    def cell(self, tasks: list[str], name: str, column: str, *, held_out_seed: bool = False) -> str:
        if METHODS[name].rate in ("own", "baseline") and not (METHODS[name].uses_autodrop or column in PEERS_COLUMNS):
            return ""
        regrets = [self.of(task, name, column, held_out_seed=held_out_seed) for task in tasks]
        if None in regrets:
            return INCOMPLETE
        return _figure(_geometric_mean(regrets)) + f" ({_figure(max(regrets))})" * (len(tasks) > 1)

    def summary(self, tasks: list[str], names: list[str], *, held_out_seed: bool = False) -> str:
        rows = [
            [
                METHODS[name].title,
                *(self.cell(tasks, name, column, held_out_seed=held_out_seed) for column in self.columns),
            ]
            for name in names
        ]
        return _table(["geometric mean (worst task)", *self.columns], rows)

    def shares(self, tasks: list[str], names: list[str]) -> str:
        """At most, since a trial that diverges ends early."""

        def cell(name: str, column: str) -> str:
            runs = [run for task in tasks for run in self.plans[task, name].columns.get(column, [None])]
            if not all(run is not None and run in self.results for run in runs):
                return INCOMPLETE
            made = [self.results[run] for run in runs]
            shares = [len(run.get("trials", ())) * run.get("trial_steps", 0) / TASKS[run["task"]].steps for run in made]
            kept = sum(run.get("found_lr") == run["rate"] for run in made)
            return f"{fmean(shares):.0%} ({kept} of {len(made)})"

        rows = [[METHODS[name].title, *(cell(name, column) for column in self.columns)] for name in names]
        return _table(["mean (runs that kept their rate)", *self.columns], rows)

    def details(self, task: str, names: list[str]) -> str:
        rows = [
            [
                METHODS[name].title,
                *(self.cell([task], name, column) for column in self.columns),
                *self._choice(task, name),
            ]
            for name in names
        ]
        return _table(["", *self.columns, "tuned rate", "its loss", "settings"], rows)

    def _choice(self, task: str, name: str) -> list[str]:
        runs = self.plans[task, name].columns.get("tuned")
        if not runs or any(run not in self.results for run in runs):
            return [INCOMPLETE] * 3
        settings = ", ".join(f"{option}={value}" for option, value in runs[0].options.items())
        loss = fmean(self.results.loss(run, self.split) for run in runs)
        return ["none" if runs[0].rate is None else f"{runs[0].rate:g}", _figure(loss), settings]


def document(
    results: Results,
    tasks: list[str],
    methods: list[str],
    split: str,
    seeds: int | None = None,
    columns: Collection[str] = COLUMNS,
) -> str:
    plans = {(task, name): make_plan(results, task, name, seeds) for task in tasks for name in {BASELINE, *methods}}
    regrets = Regrets(results, plans, split, columns)
    ours = [name for name in methods if METHODS[name].uses_autodrop]
    peers = [name for name in methods if name not in ours and any(regrets.of(task, name, "tuned") for task in tasks)]
    groups = {
        f"All {len(tasks)} tasks": tasks,
        "Tasks that the peers have run on": [
            task for task in tasks if all(regrets.of(task, name, "tuned") for name in peers)
        ],
        "Fine-tunes": [task for task in tasks if TASKS[task].is_fine_tune],
        "Tasks that shaped the rule": [task for task in tasks if not TASKS[task].is_held_out],
        "Tasks held out from the design": [task for task in tasks if TASKS[task].is_held_out],
    }
    sections = {
        title: regrets.summary(group, methods)
        for title, group in groups.items()
        if group is tasks or 0 < len(group) < len(tasks)
    }
    if ours:
        sections["The trials' steps, as a share of the run's"] = regrets.shares(tasks, ours)
    if ours and not seeds:
        sections[f"All tasks, on the held-out seed {HELD_OUT_SEED} alone"] = regrets.summary(
            tasks, ours, held_out_seed=True
        )
    sections |= {TASKS[task].title: regrets.details(task, methods) for task in tasks}

    digests = ", ".join(f"{name} `{method_code(name)}`" for name in methods)
    parts = [
        "# Regret",
        f"{split.capitalize()} loss over that of linear decay at its best rate, as a geometric mean over seeds. Rates "
        "and settings were chosen on validation loss. AutoDrop gets linear decay's rates and, unless its row says "
        "otherwise, a 10% warm-up. The peers have their own rates, and do not run in the empty cells.",
        f"AutoDrop's rules are at version {RULE_VERSION}. The rows' code has the digests {digests}.",
        _alarms([run for run in results.current() if run["task"] in tasks and run.get("watch_code") == watch_code()]),
    ]
    if seeds:
        parts.append(f"The figures are of each task's first {seeds} seeds.")
    if any(INCOMPLETE in table for table in sections.values()):
        parts.append(f"**Incomplete:** {INCOMPLETE} marks a figure whose runs are missing, or were made by other code.")
    return "\n\n".join([*parts, *(f"## {title}\n\n{table}" for title, table in sections.items())]) + "\n"


def _alarms(runs: list[Result]) -> str:
    alarms = [run for run in runs if any(event == "blow-up" for _, event in run.get("events", ()))]
    names = "".join(f" One was {run['method']} on {run['task']} at {run['rate']:g}." for run in alarms)
    return (
        f"Of the {len(runs)} runs with the test for a jump `{watch_code()}`, {len(alarms)} reported a blow-up.{names}"
    )


def _figure(value: float) -> str:
    return f"{value:.3f}" if math.isfinite(value) else "diverged"


def _geometric_mean(values: Iterable[float]) -> float:
    return math.exp(fmean(map(math.log, values)))


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
