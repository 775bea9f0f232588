"""Draws what the angle tells, on a noisy descent with two weights. See docs/trainer.md."""

import argparse
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Arc

CURVATURES, START, RATE, NOISE = np.array([1.0, 2.0]), np.array([-9.0, 3.0]), 0.05, 2.5
STEPS_IN_A_MOVE, EARLY, LATE = 12, slice(0, 4), slice(14, 20)


def snapshots() -> np.ndarray:
    random, path = np.random.default_rng(0), [START]
    for _ in range(LATE.stop * STEPS_IN_A_MOVE):
        path.append(path[-1] - RATE * (CURVATURES * path[-1] + NOISE * random.standard_normal(2)))
    return np.array(path[::STEPS_IN_A_MOVE])


def draw_valley(panel: Axes, points: np.ndarray, title: str) -> None:
    low, high = np.minimum(points.min(0), 0), np.maximum(points.max(0), 0)
    grid = (low + high) / 2 + np.linspace(-0.65, 0.65, 100)[:, None] * (high - low).max()
    x, y = np.meshgrid(*grid.T)
    panel.contour(x, y, np.sqrt(CURVATURES[0] * x**2 + CURVATURES[1] * y**2), 7, colors="0.87", linewidths=1)
    panel.plot(0, 0, "k+", markersize=12, label="lowest loss")
    panel.plot(*points.T, "o", color="C0", markersize=4, label="snapshots of the weights")
    panel.set(title=title, aspect="equal", xticks=[], yticks=[])


def draw_moves(panel: Axes, points: np.ndarray) -> None:
    """With the angle between the first two."""
    for index, (start, end) in enumerate(pairwise(points)):
        arrow = {"arrowstyle": "->", "color": "C0", "linewidth": 2, "alpha": 1 if index < 2 else 0.25}
        panel.annotate("", end, start, arrowprops=arrow)
    first, second = (complex(*move) for move in np.diff(points[:3], axis=0))
    corner, turn, radius = complex(*points[1]), np.angle(second / first), 0.6 * min(abs(first), abs(second))
    ahead = first / abs(first) * radius
    straight_on, label = corner + 1.4 * ahead, corner + 1.35 * ahead * np.exp(0.5j * turn)
    panel.plot([corner.real, straight_on.real], [corner.imag, straight_on.imag], ":", color="C3")
    ends = sorted(np.degrees([np.angle(first), np.angle(first) + turn]))
    panel.add_patch(Arc(points[1], 2 * radius, 2 * radius, theta1=ends[0], theta2=ends[1], color="C3", linewidth=2))
    offset = {"textcoords": "offset points", "xytext": (0, -22)}
    panel.annotate(f"{abs(np.degrees(turn)):.0f}°", (label.real, label.imag), color="C3", size=14, **offset)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output_dir", type=Path, default=Path("runs/theory"))
    output = parser.parse_args().output_dir / "angle_picture.png"

    points, figure = snapshots(), Figure(figsize=(11, 4.4), dpi=100, layout="constrained")
    early, late, averaged = figure.subplots(1, 3)
    draw_valley(early, points[EARLY], "Early: the weights travel")
    draw_moves(early, points[EARLY])
    draw_valley(late, points[LATE], "Later, close up: they bounce")
    draw_moves(late, points[LATE])
    draw_valley(averaged, points[LATE], "Their average is closer")
    averaged.plot(*points[LATE].mean(0), "*", color="C1", markersize=16, label="average")
    figure.legend(*averaged.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output)
    print(output)


if __name__ == "__main__":
    main()
