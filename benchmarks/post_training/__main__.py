"""Compares AutoDrop with linear decay under TRL's DPO and GRPO, at the right rate and at thirty times that."""

import argparse
import math
from pathlib import Path
from statistics import fmean

import datasets

from ..regret.plan import notch_of, rate_at
from ..regret.results import Results
from ..regret.runs import Run, prepare_process
from ..regret.worker import work
from .runs import TRAINERS, PostTrainingRun, execute

FIRST_GUESS = 3e-3
METRICS = {"dpo": "loss", "grpo": "reward"}
METHODS = {"linear": "linear decay", "autodrop": "`AutoDrop()`"}
COLUMNS = {"tuned": 1, "rate × 30": 30}
SEEDS = {"dpo": 3, "grpo": 2}


def sweep(results: Results, task: str) -> tuple[float | None, list[Run]]:
    """Linear decay's best rate on the first seed's validation data, once that is known, and the runs that show it."""
    best = notch_of(FIRST_GUESS)
    sign = -1 if METRICS[task] == "reward" else 1
    while True:
        runs = {notch: PostTrainingRun(task, "linear", rate_at(notch), 0) for notch in (best, best - 1, best + 1)}
        if not all(run in results for run in runs.values()):
            return None, list(runs.values())
        scores = {notch: sign * results[run]["validation"][METRICS[task]] for notch, run in runs.items()}
        if (better := min(scores, key=scores.get)) == best:
            return rate_at(best), list(runs.values())
        best = better


def runs_of(task: str, method: str, rate: float) -> list[Run]:
    return [PostTrainingRun(task, method, float(f"{rate:.3g}"), seed) for seed in range(SEEDS[task])]


def missing_runs(results: Results, tasks: list[str]) -> list[Run]:
    runs = []
    for task in tasks:
        tuned, swept = sweep(results, task)
        cells = [runs_of(task, method, tuned * factor) for method in METHODS for factor in COLUMNS.values() if tuned]
        runs += [run for cell in [swept, *cells] for run in cell]
    return sorted((run for run in runs if run not in results), key=lambda run: run.seed)


def cell(results: Results, runs: list[Run]) -> str:
    if not all(run in results for run in runs):
        return "…"
    scores = [results[run]["test"][METRICS[run.task]] for run in runs]
    return f"{fmean(scores):.3f} ({', '.join(f'{score:.3f}' for score in scores)})"


def document(results: Results, tasks: list[str]) -> str:
    parts = ["# DPO and GRPO", "Each cell has the mean over the seeds on test data, and then each seed's figure."]
    for task in tasks:
        tuned, _ = sweep(results, task)
        parts.append(f"## {task.upper()}: {METRICS[task]}, where {'more' if task == 'grpo' else 'less'} is better")
        if tuned is None:
            parts.append("The sweep for the best rate is not complete.")
            continue
        table = [["", *(f"{title}, {tuned * factor:g}" for title, factor in COLUMNS.items())], ["---"] * 3]
        for method, title in METHODS.items():
            table.append(
                [title, *(cell(results, runs_of(task, method, tuned * factor)) for factor in COLUMNS.values())]
            )
        parts.append("\n".join(f"| {' | '.join(row)} |" for row in table))
    return "\n\n".join(parts) + "\n"


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.post_training", description=__doc__)
    add = parser.add_argument
    add("command", choices=("run", "publish"), help="make the missing runs, or write results.md")
    add("--tasks", nargs="+", choices=TRAINERS, default=list(TRAINERS))
    add("--output", type=Path, default=Path(__file__).parent, help="folder of results.jsonl and results.md")
    add("--data", type=Path, help="folder with sst2/; by default, download")
    add("--minutes", type=float, default=math.inf, help="start no run after this long")
    arguments = parser.parse_args(words)
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = Results(arguments.output / "results.jsonl")
    if arguments.command == "run":
        prepare_process()
        datasets.disable_progress_bars()
        work(results, lambda: missing_runs(results, arguments.tasks), arguments.data, 60 * arguments.minutes, execute)
    else:
        (arguments.output / "results.md").write_text(document(results, arguments.tasks), encoding="utf-8")


if __name__ == "__main__":
    main()
