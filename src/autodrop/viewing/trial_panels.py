"""Draws trials: their scores against the rate, and for `find_lr` also their losses and its answer."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .canvas import Canvas

if TYPE_CHECKING:
    from .found import FoundRate, FoundTrial

OFF_THE_SCALE = 0.5  # of the loss at the rate zero, above it


def draw_scores(panel: Axes, trials: Sequence[tuple[float, float | None]], style: dict[str, Any]) -> None:
    """Each trial's loss by its rate, of which one is zero. One that is off the scale is a triangle at the top."""
    (_, start), *others = sorted(trials, key=lambda trial: trial[0])
    rates = np.array([rate for rate, _ in others])
    scores = np.array([np.inf if score is None else score for _, score in others])
    top = _top(start or 0.0)
    panel.plot(rates, np.where(scores <= top, scores, np.nan), marker=".", linewidth=1.3, gid="trials", **style)
    too_high = rates[scores > top]
    across = panel.get_xaxis_transform()
    panel.scatter(too_high, np.full(len(too_high), 0.96), marker="^", color=style["color"], transform=across)
    panel.update_datalim([(rate, 0.0) for rate in too_high], updatey=False)
    panel.set(xscale="log", xlabel="rate of the trial", ylabel="trial's loss")
    panel.grid(alpha=0.25)


def draw_answer(found: "FoundRate") -> Canvas:
    rounds = [list(trials) for _, trials in groupby(found.trials, lambda trial: trial["round"])]
    figure = Canvas(figsize=(11, max(4.6, 1 + 2.2 * len(rounds))), dpi=110, layout="constrained")
    figure.suptitle(found.headline())
    grid = figure.add_gridspec(len(rounds), 2)
    scores = figure.add_subplot(grid[:, 1])
    rates = [trial["rate"] for trial in found.trials if trial["rate"]]
    shade_of = LogNorm(min(rates), 2 * max(rates))
    for row, trials in enumerate(rounds):
        _draw_losses(figure.add_subplot(grid[row, 0]), trials, shade_of)
        style = {"color": f"C{row}", "label": f"trials of {len(trials[0]['losses'])} steps"}
        draw_scores(scores, [(trial["rate"], trial["loss"]) for trial in trials], style)
        scores.axhline(trials[0]["loss"] or 0.0, color=f"C{row}", linewidth=0.8, linestyle="dotted")
    scores.axvline(found.given, color="grey", linestyle="dashed", label=f"your rate, {found.given:g}")
    if found.rate and found.low and found.high:
        scores.axvline(found.rate, color="black", label=f"the answer, {found.rate:g}")
        scores.axvspan(found.low, found.high, color="black", alpha=0.08, linewidth=0, label="its range")
    scores.set_ylabel("loss in a trial's second half")
    scores.set_title("dotted: at the rate zero; ▲: off the scale", fontsize="small")
    scores.legend(fontsize="small")
    return figure


def _draw_losses(panel: Axes, trials: list["FoundTrial"], shade_of: LogNorm) -> None:
    curves = {trial["rate"]: np.array(trial["losses"], dtype=float) for trial in trials}
    for rate, losses in sorted(curves.items()):
        color = matplotlib.colormaps["plasma"](shade_of(rate)) if rate else "grey"
        panel.plot(np.arange(1, len(losses) + 1), losses, color=color, linewidth=1.1, label=f"{rate:.2g}")
    every = np.concatenate(list(curves.values()))
    lowest, highest = np.nanmin(every), min(np.nanmax(every), _top(float(np.nanmax(curves[0.0]))))
    if margin := 0.05 * (highest - lowest):
        panel.set_ylim(lowest - margin, highest + margin)
    panel.set(xlabel="step of the trial", ylabel="training loss")
    panel.grid(alpha=0.25)
    panel.legend(
        title="rate", fontsize="x-small", loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + len(trials) // 11
    )


def _top(start: float) -> float:
    return start + OFF_THE_SCALE * abs(start)
