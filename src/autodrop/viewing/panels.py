"""The four panels over the steps, and the rehearsal's, in matplotlib."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Text

from .canvas import Canvas
from .rates import Array, rate_corners
from .run import Curve, RecordedRun, printable
from .trial_panels import draw_scores

COLUMNS = 1000  # about the pixels across a panel; no more detail than that is drawn
LINE_STYLES = ("-", "--", "-.", ":")


def draw(runs: list[RecordedRun], names: list[str], metric: str | None) -> Canvas:
    has_trials = any(len(run.trials) > 1 for run in runs)
    figure = Canvas(figsize=(9, 8.5 + 2.4 * has_trials + 0.1 * len(runs)), dpi=110, layout="constrained")
    grid = figure.add_gridspec(4 + has_trials)
    first = figure.add_subplot(grid[0])
    loss, rate, evaluation, angle = panels = [
        first,
        *(figure.add_subplot(grid[row], sharex=first) for row in (1, 2, 3)),
    ]
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False)
    trials = figure.add_subplot(grid[4]) if has_trials else None
    last_step = max(1, *(run.steps for run in runs))
    handles: list[Any] = []
    for index, run in enumerate(runs):
        style: dict[str, Any] = {"color": f"C{index % 10}", "linestyle": LINE_STYLES[index // 10 % len(LINE_STYLES)]}
        handles.append(Line2D([], [], **style))
        angles = Curve([record["step"] for record in run.history], [record["angle"] for record in run.history])
        _line(angle, angles.steps, angles.values, style)
        _line(rate, *_with_points_between(*rate_corners(run)), style)
        for panel, key in ((loss, "loss"), (evaluation, metric)):
            curve = run.curves.get(key or "", Curve())
            _line(panel, curve.steps, curve.values, style)
        _mark_decisions(list(panels), run, style["color"], last_step, shade=0.18 / len(runs) ** 0.5)
        if trials is not None and len(run.trials) > 1:
            _draw_trials(trials, run, style)

    for panel, title in zip(
        panels, ("training loss", "learning rate", metric or "evaluation", "angle between moves (°)"), strict=True
    ):
        _as_plain_text(panel.set_ylabel(""), title)
        panel.grid(alpha=0.25)
        if not panel.lines:
            panel.set_yticks([])
            panel.text(0.5, 0.5, "not logged", color="grey", ha="center", va="center", transform=panel.transAxes)
    _choose_scales(rate, loss)
    angle.set(xlabel="step", xlim=(0, last_step * 1.01))
    _legend(figure, runs, handles, names)
    return figure


def _draw_trials(panel: Axes, run: RecordedRun, style: dict[str, Any]) -> None:
    draw_scores(panel, run.trials, style)
    if run.found_lr:
        panel.axvline(run.found_lr, color=style["color"], linestyle="dotted", gid="settled")
    panel.set_xlabel("rate of the trial (dotted: the run's)")


def _with_points_between(steps: Array, rates: Array) -> tuple[Array, Array]:
    """A straight ramp is a curve on a logarithmic axis."""
    if not len(steps):
        return steps, rates
    more = np.union1d(steps, np.linspace(steps[0], steps[-1], COLUMNS).round())
    return more, np.interp(more, steps, rates)


def _line(panel: Axes, steps: Any, values: Any, style: dict[str, Any]) -> None:
    x, y = np.array(steps, dtype=np.float64), np.array(values, dtype=np.float64)
    y[~np.isfinite(y)] = np.nan
    if np.isnan(y).all():
        return
    x, y = _thin(x, y)
    panel.plot(x, y, linewidth=1.3, marker="." if len(x) < 20 else "", **style)


def _thin(x: Array, y: Array) -> tuple[Array, Array]:
    """Keeps the lowest and highest point of each column, so that a spike still shows."""
    size = len(x) // COLUMNS
    if size <= 2:
        return x, y
    columns = np.append(y, np.full(-len(y) % size, np.nan)).reshape(-1, size)
    starts = np.arange(len(columns)) * size
    lowest = np.where(np.isnan(columns), np.inf, columns).argmin(1)
    highest = np.where(np.isnan(columns), -np.inf, columns).argmax(1)
    kept = np.unique(np.concatenate([[0, len(x) - 1], starts + lowest, starts + highest]))
    return x[kept], y[kept]


def _mark_decisions(panels: list[Axes], run: RecordedRun, color: str, last_step: int, shade: float) -> None:
    column = last_step / COLUMNS
    drops = list({step // column: step for step in run.drop_steps()}.values())
    windows: list[tuple[int, int]] = []
    for start, end in run.windows():
        joins_last = windows and start - windows[-1][1] < column / 2
        windows.append((windows.pop()[0] if joins_last else start, end))
    for panel in panels:
        full_height: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "color": color}
        if windows:
            spans = [(start, end - start) for start, end in windows]
            panel.broken_barh(spans, (0, 1), alpha=shade, linewidth=0, gid="averaging", **full_height)
        if drops:
            panel.vlines(drops, 0, 1, linestyles="dashed", linewidth=0.9, alpha=0.8, gid="drops", **full_height)
    if seen := {record["step"] // column: record for record in run.observed_saturations()}.values():
        panels[-1].scatter([r["step"] for r in seen], [r["angle"] for r in seen], color=color, marker="v", zorder=3)


def _choose_scales(rate: Axes, loss: Axes) -> None:
    """A linear axis hides the later of several drops, and a logarithmic one cuts off a ramp to zero."""
    curves = [np.asarray(line.get_ydata()) for line in rate.lines]
    held = [value for values in curves for value in values[1:][values[1:] == values[:-1]] if value > 0]
    if held and max(held) > 20 * min(held):
        rate.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(min(held))))
        rate.set_ylim(top=max(values.max() for values in curves) * 2)
    if curves:
        rate.set_ylim(bottom=0)
    if loss.lines:
        losses = np.concatenate([line.get_ydata() for line in loss.lines])
        if np.nanmax(losses) > 10 * np.nanmin(losses) > 0:
            loss.set_yscale("log")


def _legend(figure: Figure, runs: list[RecordedRun], handles: list[Any], names: list[str]) -> None:
    color = "C0" if len(runs) == 1 else "grey"
    marks: list[tuple[Any, str]] = []
    if any(run.windows() for run in runs):
        marks.append((Patch(color=color, alpha=0.2, linewidth=0), "averaging"))
    if any(run.drop_steps() for run in runs):
        marks.append((Line2D([], [], color=color, linestyle="dashed", linewidth=0.9), "drop"))
    if any(run.observed_saturations() for run in runs):
        marks.append((Line2D([], [], color=color, linestyle="", marker="v"), "saturation observed"))
    entries = [*zip(handles, names, strict=True), *marks]
    columns = max(1, min(5, len(entries), 100 // (max(len(name) for _, name in entries) + 8)))
    # Labels are set afterwards, since a legend drops those that start with an underscore.
    placeholders = ["run"] * len(entries)
    legend = figure.legend([h for h, _ in entries], placeholders, loc="outside upper center", ncols=columns)
    legend.set_frame_on(False)
    for text, (_, name) in zip(legend.get_texts(), entries, strict=True):
        _as_plain_text(text, name)


def _as_plain_text(text: Text, words: str) -> None:
    text.set(text=printable(words), parse_math=False, usetex=False)
