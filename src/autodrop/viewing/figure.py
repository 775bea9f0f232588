"""Draws runs on one step axis."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .folders import NUMBERED, read_run
from .picture_file import Location, format_of, importing_matplotlib, save
from .run import RecordedRun, RunError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL_METRICS = ("eval_accuracy", "eval_f1", "eval_error")
# What Trainer and TRL log beside each evaluation, and that says nothing of the model.
BOOKKEEPING = ("_runtime", "_per_second", "_time", "_num_tokens", "_entropy")
ELSEWHERE = ("loss", "learning_rate", "epoch", "total_flos", "train_loss")  # in other panels, or no curve


def plot(
    *runs: Location | Sequence[Location],
    output: Location | None = None,
    metric: str | None = None,
    labels: Sequence[str] | None = None,
) -> "Figure":
    """Draw the training loss, the rate, an evaluation metric and the angle, and return the matplotlib figure.

    Args:
        runs: output folders, checkpoints or `trainer_state.json` files, with or without AutoDrop.
        output: a PNG, SVG or PDF file to write.
        metric: any logged value, such as "eval_accuracy" or "reward". By default, an evaluation that the runs share.
        labels: a name for each run. By default, its folder's.
    """
    return draw_and_save(read_runs(runs), output, metric, labels, warn=True)


def read_runs(runs: Sequence[Location | Sequence[Location]]) -> list[RecordedRun]:
    locations = [one for given in runs for one in ([given] if isinstance(given, str | os.PathLike) else given)]
    if not locations:
        raise RunError("there is no run to plot.")
    return [read_run(location) for location in locations]


def draw_and_save(
    runs: list[RecordedRun], output: Location | None, metric: str | None, labels: Sequence[str] | None, *, warn: bool
) -> "Figure":
    names = _names(runs) if labels is None else [labels] if isinstance(labels, str) else list(labels)
    if len(names) != len(runs):
        raise RunError(f"there are {len(runs)} runs and {len(names)} labels.")
    if output is not None:
        format_of(output)
    if not any(run.curves or run.history or run.rates.steps for run in runs):
        raise RunError(f"{runs[0].source} has nothing logged yet.")
    for note in (note for run in runs for note in run.notes if warn):
        warnings.warn(note, stacklevel=3)
    with importing_matplotlib():
        from . import panels
    return save(panels.draw(runs, names, _choose_metric(runs, metric)), output)


def _choose_metric(runs: list[RecordedRun], wanted: str | None) -> str | None:
    logged = [key for run in runs for key in run.curves if key != "known_rate"]
    keys = [key for key in logged if key.startswith("eval")]
    found = list(dict.fromkeys(key for key in keys if not key.endswith(BOOKKEEPING)))
    if wanted is None:
        order = [*USUAL_METRICS, *sorted(found, key=lambda key: key.endswith("loss"))]
        return min(found, key=lambda key: (-keys.count(key), order.index(key)), default=None)
    # "loss" has a panel of its own, and "accuracy" is short for an evaluation's.
    for key in (f"eval_{wanted}", wanted):
        if key in logged:
            return key
    others = [key for key in dict.fromkeys(logged) if key not in keys and not key.endswith(BOOKKEEPING)]
    others = [key for key in others if key not in ELSEWHERE]
    raise RunError(f"no run has the metric {wanted!r}. They have {', '.join([*found, *others]) or 'none'}.")


def _names(runs: list[RecordedRun]) -> list[str]:
    """The shortest ends of the runs' folders that tell them apart."""
    folders = [Path(os.path.abspath(run.source)).parent for run in runs]
    folders = [f.parent if run.source.name == "state.json" else f for run, f in zip(runs, folders, strict=True)]
    for extra in range(max(len(folder.parts) for folder in folders)):
        names = ["/".join(f.parts[-1 - extra - bool(NUMBERED.fullmatch(f.name)) :]) for f in folders]
        if len(set(names)) == len(names):
            return names
    return [f"{folder.name}/{run.source.name}" for run, folder in zip(runs, folders, strict=True)]
