"""The scores as Markdown."""

import math
from collections.abc import Iterable
from statistics import fmean, stdev

from .methods import METHODS
from .plan import MULTIPLES, methods_of
from .scores import Cell, Scores, mean_ranks, over_linear
from .tasks import TASKS

RATE_TITLES = ("rate ÷ 10", "tuned", "rate × 10")
NOT_RUN = "not run"


def summary(scores: Scores) -> str:
    ranks = mean_ranks(scores)
    rows = [
        [method.title, *(_ratio(over_linear(scores, name, multiple)) for multiple in MULTIPLES), _rank(ranks.get(name))]
        for name, method in METHODS.items()
    ]
    return _table(["method", *RATE_TITLES, "mean rank"], rows)


def document(scores: Scores) -> str:
    sections = [
        "# Results",
        "`python -m benchmarks.schedules` writes this page from `results.jsonl`. "
        "[The method and what follows from it](../../docs/benchmark.md) are in the docs.",
        "Test loss over that of linear decay, as a geometric mean over the four main tasks:",
        summary(scores),
        "![Test loss against the rate, for each task](results.png)",
        "Below, a cell holds the test loss and the test error, each as a mean ± its standard deviation over the seeds, "
        "and in brackets the loss over that of linear decay.",
    ]
    for name, task in TASKS.items():
        sections += [f"## {task.title}", _task_table(scores, name)]
    sections += [
        "## When AutoDrop acted",
        "For each seed: the share of the run and the factor of an early drop, if there was one, and the share at which "
        "the ramp began. A star marks a ramp that the deadline began, and not the angle.",
        _table(["task", *RATE_TITLES], [_decisions(scores, task) for task in TASKS]),
    ]
    return "\n\n".join(sections) + "\n"


def _task_table(scores: Scores, task: str) -> str:
    rows = []
    for method in methods_of(task):
        tuned = scores.get((task, method, 1))
        settings = {} if tuned is None else {"rate": tuned.results[0]["rate"], **tuned.results[0]["options"]}
        cells = [
            _cell(scores.get((task, method, multiple)), over_linear(scores, method, multiple, [task]))
            for multiple in MULTIPLES
        ]
        rows.append([METHODS[method].title, ", ".join(f"{key} {value:g}" for key, value in settings.items()), *cells])
    return _table(["method", "tuned settings", *RATE_TITLES], rows)


def _cell(cell: Cell | None, ratio: float | None) -> str:
    if cell is None:
        return NOT_RUN
    if math.inf in cell.losses:
        return f"diverged on {cell.losses.count(math.inf)} of {len(cell.losses)} seeds"
    errors = [100 * result["error"] for result in cell.results]
    loss = f"{cell.loss:.3f} ± {stdev(cell.losses):.3f}"
    return f"{loss}, {fmean(errors):.1f} ± {stdev(errors):.1f}% ({_ratio(ratio)})"


def _decisions(scores: Scores, task: str) -> list[str]:
    row = [TASKS[task].title]
    for multiple in MULTIPLES:
        cell = scores.get((task, "auto", multiple))
        seeds = []
        for result in cell.results if cell else []:
            shares = [(f"{step / result['steps']:.0%}", level) for step, level in result["drops"]]
            early = "".join(f"{share} × {level:.2f}, " for share, level in shares[:-1])
            seeds.append(early + (shares[-1][0] if shares else "none") + "\\*" * result["met_deadline"])
        row.append("; ".join(seeds) or NOT_RUN)
    return row


def _ratio(value: float | None) -> str:
    return NOT_RUN if value is None else "diverged" if value == math.inf else f"{value:.3f}"


def _rank(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
