"""The results as Markdown."""

from collections.abc import Iterable
from statistics import geometric_mean

from ..regret.tasks import TASKS
from ..rule_version import RULE_VERSION
from .plan import Plan, method_code

#: Each row's method, and its way of scoring.
ROWS = {
    "the running average": ("autodrop", "average"),
    "`finish()`, with the running average": ("autodrop", "finish-average"),
    "`finish()`, without": ("autodrop", "finish"),
    "the last weights": ("autodrop", "weights"),
    "`early_drop=False`: the running average": ("straight", "average"),
    "`early_drop=False`: `finish()`, with the running average": ("straight", "finish-average"),
    "`early_drop=False`: `finish()`, without": ("straight", "finish"),
    "`early_drop=False`: the last weights": ("straight", "weights"),
    "a constant rate: the running average": ("constant", "average"),
    "a constant rate: the last weights": ("constant", "weights"),
    "Schedule-Free at its best rate": ("schedule-free", "average"),
    "cut off with no warning: linear decay": ("cut-off-decay", "weights"),
    "cut off with no warning: AutoDrop": ("cut-off-autodrop", "weights"),
}
COLUMNS = ("a quarter", "a half", "the whole", "all stops")


def document(plan: Plan, methods: list[str], split: str) -> str:
    groups = {
        "All tasks": plan.tasks,
        "Fine-tunes": [task for task in plan.tasks if TASKS[task].is_fine_tune],
        "The other tasks": [task for task in plan.tasks if not TASKS[task].is_fine_tune],
        **{TASKS[task].title: [task] for task in plan.tasks},
    }
    digests = ", ".join(f"{name} `{method_code(name)}`" for name in methods)
    parts = [
        "# Stopping at any time",
        f"{split.capitalize()} loss of an open-ended run at each stop, over that of linear decay planned for that "
        "length, as a geometric mean over seeds and tasks. Rows without a prefix are of AutoDrop's defaults. "
        "The runs that are cut off were planned for four thirds of the whole length, with a warm-up of 10%.",
        f"AutoDrop's rules are at version {RULE_VERSION}. The code has the digests {digests}.",
        *(f"## {title}\n\n{table(plan, tasks, methods, split)}" for title, tasks in groups.items() if tasks),
    ]
    return "\n\n".join(parts) + "\n"


def table(plan: Plan, tasks: list[str], methods: list[str], split: str) -> str:
    lines = [_line(["stopped at", *COLUMNS]), _line(["---"] * (len(COLUMNS) + 1))]
    for title, (name, way) in ROWS.items():
        if name not in methods:
            continue
        stops = _means(_means(plan.ratios(task, name, way, split)) for task in tasks)
        lines.append(_line([title, *(f"{ratio:.3f}" for ratio in (*stops, geometric_mean(stops)))]))
    return "\n".join(lines)


def _means(rows: Iterable[list[float]]) -> list[float]:
    return [geometric_mean(column) for column in zip(*rows, strict=True)]


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
