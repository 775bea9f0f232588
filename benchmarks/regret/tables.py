"""Regret as Markdown: a run's loss over that of linear decay at its best rate and the same seed."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from statistics import fmean

from ..rule_version import RULE_VERSION
from .methods import BASELINE, METHODS, PEERS_COLUMNS
from .plan import HELD_OUT_SEED, Plan, make_plan, with_the_held_out_seed
from .results import Results
from .runs import Result, Run
from .tasks import TASKS

INCOMPLETE = "…"
#: AutoDrop's columns, each with its method.
STARTS = {column: name for name in ("autodrop-find-lr", "autodrop") for column in METHODS[name].columns}
OURS = "AutoDrop, with `find_lr` below the tuned rate"
PEERS = ("linear-warmup", "usual-rate", "range-test", "prodigy", "prodigy-safeguarded", "schedule-free")
SCHEDULES = ("linear-warmup", "cosine", "wsd", "fixed-timing", "no-average", "no-rehearsal")
Table = list[list[str]]


@dataclass(frozen=True)
class Group:
    tasks: list[str]
    is_of_the_held_out_seed: bool = False


@dataclass(frozen=True)
class Regrets:
    results: Results
    plans: dict[tuple[str, str], Plan]  # by task and method
    split: str

    def runs(self, group: Group, name: str, column: str) -> list[list[Run]] | None:
        """For each task, by seed. `None` while one is missing."""
        planned = [self.plans[task, name].columns.get(column) for task in group.tasks]
        if None in planned:
            return None
        if group.is_of_the_held_out_seed:
            planned = [[with_the_held_out_seed(runs)] for runs in planned]
        return planned if all(run in self.results for runs in planned for run in runs) else None

    def regret(self, group: Group, name: str, column: str) -> str:
        runs, bests = self.runs(group, name, column), self.runs(group, BASELINE, "tuned")
        if runs is None or bests is None:
            return INCOMPLETE
        regrets = [
            _geometric_mean(self._loss(run) / self._loss(best) for run, best in zip(*pair, strict=True))
            for pair in zip(runs, bests, strict=True)
        ]
        return _figure(_geometric_mean(regrets)) + f" ({_figure(max(regrets))})" * (len(regrets) > 1)

    def share(self, group: Group, name: str, column: str) -> str:
        if (runs := self.runs(group, name, column)) is None:
            return INCOMPLETE
        made = [self.results[run] for seeds in runs for run in seeds]
        kept = sum(run["found_lr"] == run["rate"] for run in made)
        return f"{fmean(run['extra_steps'] / TASKS[run['task']].steps for run in made):.0%} ({kept} of {len(made)})"

    def tuned(self, task: str) -> list[str]:
        runs = self.runs(Group([task]), BASELINE, "tuned")
        return [f"{runs[0][0].rate:g}", _figure(fmean(map(self._loss, runs[0])))] if runs else [INCOMPLETE] * 2

    def _loss(self, run: Run) -> float:
        return self.results.loss(run, self.split)


def document(results: Results, tasks: list[str], split: str, seeds: int, *, shows_gaps: bool) -> str:
    """Unless it `shows_gaps`, a table has only the starts, the methods and the groups of which all runs are there."""
    regrets = Regrets(
        results, {(t, name): make_plan(results, t, name, seeds) for t in tasks for name in METHODS}, split
    )
    whole: Callable[[Table], Table] = (lambda table: table) if shows_gaps else _without_gaps
    groups = _groups(tasks)
    held_out_seed = {title: replace(group, is_of_the_held_out_seed=True) for title, group in groups.items()}
    each = {TASKS[task].title: Group([task]) for task in tasks}

    def by_start(corner: str, rows: dict[str, Group], cell: Callable[[Group, str, str], str]) -> str:
        widest = replace(next(iter(rows.values())), tasks=tasks)
        starts = [row[0] for row in whole([[c, regrets.regret(widest, name, c)] for c, name in STARTS.items()])]
        header = [corner, *(start + ", with `find_lr`" * (STARTS[start] != "autodrop") for start in starts)]
        cells = [[title, *(cell(group, STARTS[start], start) for start in starts)] for title, group in rows.items()]
        return markdown([header, *cells]) if starts else ""

    def beside_peers(group: Group, peers: Iterable[str]) -> str:
        rows = [[METHODS[name].title, *(regrets.regret(group, name, c) for c in PEERS_COLUMNS)] for name in peers]
        ours = [OURS, *(regrets.regret(group, STARTS[column], column) for column in PEERS_COLUMNS)]
        return markdown([["method", *PEERS_COLUMNS], *whole([*rows, ours])])

    def by_schedule(columns: dict[str, Group]) -> str:
        rows = [[METHODS[n].title, *(regrets.regret(g, n, "tuned") for g in columns.values())] for n in SCHEDULES]
        return markdown([["after a 10% warm-up", *columns], *whole(rows)])

    with_peers = [t for t in tasks if all(regrets.runs(Group([t]), name, "tuned") for name in PEERS)]
    sections = {
        f"All {len(tasks)} tasks": beside_peers(Group(tasks), (BASELINE, "linear-warmup")),
        "From each start": by_start("AutoDrop", groups, regrets.regret),
        "The trials' steps, as a share of the run's": by_start(
            "mean (runs that kept their rate)", groups, regrets.share
        ),
        f"The held-out seed {HELD_OUT_SEED}": by_start("AutoDrop", held_out_seed, regrets.regret),
        "Its trials": by_start("mean share (runs that kept their rate)", held_out_seed, regrets.share),
        "The schedule at a tuned rate, with no rehearsal": by_schedule(groups),
        f"The {len(with_peers)} tasks on which all peers have run": with_peers
        and beside_peers(Group(with_peers), (BASELINE, *PEERS)),
        f"The schedules on those {len(with_peers)} tasks, each at its best rate": with_peers
        and by_schedule(_groups(with_peers)),
        "Each task": by_start("AutoDrop", each, regrets.regret),
        "Each task's trials": by_start("share of the run (runs that kept their rate)", each, regrets.share),
        "Each task's best rate under linear decay": markdown(
            [["task", "rate", "loss"], *whole([[TASKS[task].title, *regrets.tuned(task)] for task in tasks])]
        ),
    }
    parts = [
        "# Regret",
        f"{split.capitalize()} loss over that of linear decay at its best rate, as a geometric mean over the first "
        f"{seeds} seeds and over tasks, with the worst task in brackets. Rates and settings were chosen on validation "
        "loss. AutoDrop gets linear decay's rates and a 10% warm-up. Each peer has its own best rate.",
        f"AutoDrop's rules are at version {RULE_VERSION}. "
        + _alarms([run for run in results.current() if run["task"] in tasks and "events" in run]),
    ]
    return "\n\n".join([*parts, *(f"## {title}\n\n{table}" for title, table in sections.items() if table)]) + "\n"


def _groups(tasks: list[str]) -> dict[str, Group]:
    groups = {
        "all tasks": Group(tasks),
        "fine-tunes": Group([task for task in tasks if TASKS[task].is_fine_tune]),
        "tasks that shaped the rules": Group([task for task in tasks if not TASKS[task].is_held_out]),
        "held-out tasks": Group([task for task in tasks if TASKS[task].is_held_out]),
    }
    return {title: group for title, group in groups.items() if group.tasks}


def _without_gaps(table: Table) -> Table:
    return [row for row in table if INCOMPLETE not in row]


def _alarms(runs: list[Result]) -> str:
    alarms = [run for run in runs if any(event in ("blow-up", "recovery") for _, event in run.get("events", ()))]
    names = "".join(f" One was {run['method']} on {run['task']} at {run['rate']:g}." for run in alarms)
    return f"Of its {len(runs)} runs, {len(alarms)} reported a blow-up.{names}"


def _figure(value: float) -> str:
    return f"{value:.3f}" if math.isfinite(value) else "diverged"


def _geometric_mean(values: Iterable[float]) -> float:
    return math.exp(fmean(map(math.log, values)))


def markdown(table: Table) -> str:
    header, *rows = table
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
