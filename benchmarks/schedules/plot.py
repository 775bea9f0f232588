"""Test loss against the rate, in a panel for each task."""

import math
from pathlib import Path

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .methods import METHODS
from .plan import MULTIPLES
from .scores import Scores
from .tables import RATE_TITLES
from .tasks import TASKS

# A method that blows up must not flatten the others' lines: it leaves the panel instead.
TOP_OVER_LINEAR = 1.08
RANKED = [name for name, method in METHODS.items() if method.is_ranked]
COLOURS = dict(zip(RANKED, ["black", *colormaps["tab10"].colors], strict=False))


def draw(scores: Scores, path: Path) -> None:
    figure = Figure(figsize=(13, 8), layout="constrained")
    *panels, key = figure.subplots(2, 3).flat
    for axes, task in zip(panels, TASKS, strict=True):
        _draw_task(axes, scores, task)
    lines = {label: line for axes in panels for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    key.axis("off")
    if lines:
        key.legend(lines.values(), lines, loc="center", frameon=False, title="bars span the seeds", fontsize=12)
    figure.savefig(path, dpi=90)


def _draw_task(axes: Axes, scores: Scores, task: str) -> None:
    axes.set(title=TASKS[task].title, ylabel="test loss", xticks=range(len(MULTIPLES)), xticklabels=RATE_TITLES)
    axes.grid(alpha=0.3)
    lowest = math.inf
    for index, method in enumerate(RANKED):
        cells = {place: scores.get((task, method, multiple)) for place, multiple in enumerate(MULTIPLES)}
        cells = {place: cell for place, cell in cells.items() if cell and math.isfinite(cell.loss)}
        if not cells:
            continue
        lowest = min(lowest, *(min(cell.losses) for cell in cells.values()))
        axes.errorbar(
            [place + 0.015 * (index - len(RANKED) / 2) for place in cells],
            [cell.loss for cell in cells.values()],
            [
                [max(0, cell.loss - min(cell.losses)) for cell in cells.values()],
                [max(0, max(cell.losses) - cell.loss) for cell in cells.values()],
            ],
            label=METHODS[method].title.strip("*`"),
            color=COLOURS[method],
            linewidth=2.5 if method == "auto" else 1,
            zorder=3 if method == "auto" else 2,
            marker=".",
        )
    linear = [cell.loss for (name, method, _), cell in scores.items() if (name, method) == (task, "linear")]
    if linear and math.isfinite(max(linear)):
        axes.set_ylim(0.99 * lowest, min(axes.get_ylim()[1], TOP_OVER_LINEAR * max(linear)))
