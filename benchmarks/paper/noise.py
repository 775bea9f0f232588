"""How much the angle jitters from epoch to epoch, against the number of parameters."""

from itertools import pairwise
from pathlib import Path
from statistics import fmean, median

from matplotlib.figure import Figure

from .grids import Row
from .report import Result, markdown

LAST_CHANGES = 15
PAPER_THRESHOLD = 0.01


def jitter(result: Result) -> float:
    """The median size of the angle's last changes, less their trend, in degrees."""
    changes = [now - before for (_, before), (_, now) in pairwise(result["angles"])][-LAST_CHANGES:]
    return median(abs(change - fmean(changes)) for change in changes)


def table(rows: list[Row], results: dict[str, Result]) -> str:
    lines = [["run", "parameters", "last angle", "its noise"]]
    for name, result in _finished(rows, results).items():
        lines.append([name, f"{result['parameters']:,}", f"{result['angles'][-1][1]:.1f}°", f"{jitter(result):.2f}°"])
    return markdown(lines)


def draw(rows: list[Row], results: dict[str, Result], path: Path) -> None:
    figure = Figure(figsize=(11, 4), dpi=100, layout="constrained")
    curves, sizes = figure.subplots(1, 2)
    finished = list(_finished(rows, results).values())
    for result in finished:
        (line,) = curves.plot(*zip(*result["angles"], strict=True), label=f"{result['parameters']:,} parameters")
        sizes.plot(result["parameters"], jitter(result), "o", color=line.get_color())
    ends = finished[0]["parameters"], finished[-1]["parameters"]
    by_chance = [jitter(finished[0]) * (ends[0] / count) ** 0.5 for count in ends]
    sizes.plot(ends, by_chance, ":", color="grey", label="if it fell as 1 / √parameters")
    sizes.axhline(PAPER_THRESHOLD, linestyle="--", color="black", linewidth=1, label="the paper's threshold")
    curves.set(xlabel="epoch", ylabel="angle (°)")
    sizes.set(xlabel="parameters", ylabel="noise of the angle (°)", xscale="log", yscale="log")
    for panel in (curves, sizes):
        panel.grid(alpha=0.25)
        panel.legend(frameon=False)
    figure.savefig(path)


def _finished(rows: list[Row], results: dict[str, Result]) -> dict[str, Result]:
    return {
        row.folder(seed): results[row.folder(seed)] for row in rows for seed in row.seeds if row.folder(seed) in results
    }
