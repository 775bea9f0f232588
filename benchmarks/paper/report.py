"""Collects the finished runs, and sets them beside the paper's."""

import json
import math
from itertools import pairwise
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from safetensors import safe_open

import autodrop

from .grids import Row
from .training import FLAGS_FILE, is_finished

Result = dict[str, Any]
STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


def collect(output_dir: Path, rows: list[Row]) -> dict[str, Result]:
    folders = [output_dir / row.folder(seed) for row in rows for seed in row.seeds]
    return {folder.name: read_result(folder) for folder in folders if is_finished(folder)}


def read_result(folder: Path) -> Result:
    """Curves are lists of [epoch, value], and errors are in percent."""
    state = json.loads((folder / "trainer_state.json").read_bytes())
    final = json.loads((folder / "eval_results.json").read_bytes())
    summary = autodrop.summarize(folder)

    def curve(key: str, scale: float = 1, digits: int = 5) -> list[list[float]]:
        entries = [entry for entry in state["log_history"] if key in entry]
        return [[round(entry["epoch"], 2), float(f"{entry[key] * scale:.{digits}g}")] for entry in entries]

    rates = curve("learning_rate")
    if summary["uses_autodrop"]:
        steps = [decision["step"] for decision in summary["decisions"] if decision["event"] == "drop"]
        drops = [round(step * state["epoch"] / state["global_step"], 1) for step in steps]
    else:
        drops = [epoch for (epoch, rate), (_, next_rate) in pairwise(rates) if next_rate < rate]
    error = round(100 * final["eval_error"], 3)
    return {
        "parameters": count_parameters(folder),
        "error": error,
        "epochs": round(state["epoch"], 2),
        "drop_epochs": drops,
        "errors": curve("eval_error", 100) or [[round(state["epoch"], 2), error]],
        "losses": curve("loss"),
        "rates": rates,
        "angles": curve("autodrop/angle", digits=7),  # well below the paper's threshold
    }


def count_parameters(folder: Path) -> int:
    """Of the saved model, without BatchNorm's statistics."""
    with safe_open(folder / "model.safetensors", "numpy") as tensors:
        names = [name for name in tensors.keys() if not name.endswith(STATISTICS)]  # noqa: SIM118
        return sum(math.prod(tensors.get_slice(name).get_shape()) for name in names)


def extra_flags(output_dir: Path, rows: list[Row]) -> set[str]:
    """What the finished runs were given beyond the flags of their rows."""
    extras = set()
    for row in rows:
        for seed in row.seeds:
            if is_finished(folder := output_dir / row.folder(seed)):
                flags = json.loads((folder / FLAGS_FILE).read_bytes())[len(row.command_line(seed)) :]
                extras.add(" ".join(flags[2:] if flags[:1] == ["--dataset_name"] else flags))
    return extras - {""}


def table(rows: list[Row], results: dict[str, Result]) -> str:
    has_published = any(row.published for row in rows)
    header = ["run", "seeds", "final error, %", *["the paper's"] * has_published]
    lines = [[*header, "lowest error, %", "its epoch", "drops after epochs"]]
    for row in rows:
        runs = [results[row.folder(seed)] for seed in row.seeds if row.folder(seed) in results]
        lowest = [min(run["errors"], key=lambda point: point[1]) for run in runs]
        drops = "; ".join(", ".join(f"{epoch:g}" for epoch in run["drop_epochs"]) or "none" for run in runs)
        lines.append(
            [
                row.name,
                f"{len(runs)} of {len(row.seeds)}",
                spread([run["error"] for run in runs], 2),
                *[row.published or ""] * has_published,
                spread([error for _, error in lowest], 2),
                spread([epoch for epoch, _ in lowest], 0),
                drops,
            ]
        )
    return markdown(lines)


def markdown(lines: list[list[str]]) -> str:
    header, *rows = lines
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *rows))


def spread(values: list[float], digits: int) -> str:
    if len(values) < 2:
        return f"{values[0]:.{digits}f}" if values else "not run"
    return f"{fmean(values):.{digits}f} ± {stdev(values):.{digits}f}"
