"""How much the angle jitters from epoch to epoch, against the number of parameters."""

import math
from itertools import pairwise
from pathlib import Path
from statistics import NormalDist, fmean, median

from matplotlib.figure import Figure

from .grids import Row
from .report import Result, markdown

LAST_CHANGES = 15
PAPER_THRESHOLD = 0.01
FAMILIES = {"width": "ResNet-18, 2,560 images", "shallow-width": "shallow network, all images"}


def jitter(result: Result) -> float:
    """The median size of the angle's last changes, less their trend, in degrees."""
    changes = [now - before for (_, before), (_, now) in pairwise(result["angles"])][-LAST_CHANGES:]
    return median(abs(change - fmean(changes)) for change in changes)


def by_chance(parameters: int) -> float:
    """The jitter if each weight moved independently: an angle near 90° then deviates by 1 / √parameters radians."""
    return math.degrees(NormalDist(sigma=math.sqrt(2 / parameters)).inv_cdf(0.75))


def table(rows: list[Row], results: dict[str, Result]) -> str:
    lines = [["run", "parameters", "last angle", "its noise", "if weights were independent"]]
    for name, result in _finished(rows, results).items():
        count, (_, angle) = result["parameters"], result["angles"][-1]
        lines.append([name, f"{count:,}", f"{angle:.1f}°", f"{jitter(result):.2f}°", f"{by_chance(count):.3f}°"])
    return markdown(lines)


def threshold_table(rows: list[Row], results: dict[str, Result]) -> str:
    """Whether the paper's rule met its threshold at the first rate, and the noise that it was up against."""
    lines = [["run", "epochs at the first rate", "last angle", "its noise", "least change", f"met {PAPER_THRESHOLD}°"]]
    for name, result in _finished([row for row in rows if row.schedule == "paper"], results).items():
        end = min(result["drop_epochs"], default=result["epochs"])
        angles = [point for point in result["angles"] if point[0] <= end]
        if changes := {epoch: abs(now - before) for (_, before), (epoch, now) in pairwise(angles)}:
            met = next((f"in epoch {epoch:g}" for epoch, size in changes.items() if size < PAPER_THRESHOLD), "never")
            degrees = f"{angles[-1][1]:.1f}°", f"{jitter({'angles': angles}):.3f}°", f"{min(changes.values()):.4f}°"
            lines.append([name, f"{end:g}", *degrees, met])
    return markdown(lines)


def draw(rows: list[Row], results: dict[str, Result], path: Path) -> None:
    figure = Figure(figsize=(13, 4), dpi=100, layout="constrained")
    *curve_panels, sizes = figure.subplots(1, len(FAMILIES) + 1)
    finished = _finished(rows, results)
    for curves, (family, title), marker in zip(curve_panels, FAMILIES.items(), "os", strict=True):
        runs = [result for name, result in finished.items() if name.startswith(family)]
        counts, jitters = [run["parameters"] for run in runs], [jitter(run) for run in runs]
        sizes.plot(counts, jitters, color="black", marker=marker, fillstyle="none", linewidth=1, label=title)
        for run in runs:
            curves.plot(*zip(*run["angles"], strict=True), label=f"{run['parameters']:,} parameters")
        curves.set(title=title, xlabel="epoch", ylabel="angle (°)")
    counts = sorted(run["parameters"] for run in finished.values())
    sizes.plot(counts, [by_chance(count) for count in counts], ":", color="grey", label="independent weights")
    sizes.axhline(PAPER_THRESHOLD, linestyle="--", color="grey", linewidth=1, label="the paper's threshold")
    sizes.set(xlabel="parameters", ylabel="noise of the angle (°)", xscale="log", yscale="log")
    for panel in figure.axes:
        panel.grid(alpha=0.25)
        if panel.lines:
            panel.legend(frameon=False)
    sizes.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 0.06))  # above the threshold's line
    figure.savefig(path)


def _finished(rows: list[Row], results: dict[str, Result]) -> dict[str, Result]:
    return {
        row.folder(seed): results[row.folder(seed)] for row in rows for seed in row.seeds if row.folder(seed) in results
    }
