"""The curves of a grid, by epoch."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .grids import Row
from .report import Result

LABELS = {"rates": "learning rate", "angles": "angle (°)", "losses": "training loss", "errors": "test error, %"}
SEED_STYLES = ("-", "--", ":", "-.")


def draw(rows: list[Row], results: dict[str, Result], path: Path) -> None:
    figure = Figure(figsize=(11, 7), dpi=100, layout="constrained")
    panels: dict[str, Axes] = dict(zip(LABELS, figure.subplots(2, 2, sharex=True).flat, strict=True))
    for index, row in enumerate(rows):
        for seed in row.seeds:
            for key, panel in panels.items():
                if curve := results.get(row.folder(seed), {}).get(key):
                    style = {"color": f"C{index}", "linestyle": SEED_STYLES[seed], "linewidth": 1}
                    style["drawstyle"] = "steps-pre" if key == "rates" else "default"  # an epoch logs at its end
                    panel.plot(*zip(*curve, strict=True), **style, label=row.folder(seed))
    for key, panel in panels.items():
        panel.set(xlabel="epoch", ylabel=LABELS[key])
        panel.grid(alpha=0.25)
    panels["rates"].set_yscale("log")
    figure.legend(*panels["errors"].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path)
