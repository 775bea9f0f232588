"""Measures what an accident costs: the test loss of a run that has one, over that of the same run without."""

import argparse
import math
from pathlib import Path
from statistics import fmean

from ..regret.results import Results
from ..regret.runs import Run, prepare_process
from ..regret.worker import work
from .runs import ACCIDENTS, GUARDS, AccidentRun, execute, task_named

RATES = {"gpt": 3e-3, "resnet-sgd": 3e-2, "post-norm": 3e-3}  # the first two are linear decay's best
UNSTABLE_RATES = {"post-norm": (0.02, 0.03)}  # such a task needs no accident
SEEDS = (0, 1)


def runs_of(
    task: str, guard: str, accident: str = "none", rate: float | None = None, *, rehearses: bool = True
) -> list[Run]:
    options = {"accident": accident, "is_unstable": not rehearses}
    return [AccidentRun(task, guard, rate or RATES[task], seed, options) for seed in SEEDS]


def rows(task: str) -> dict[str, list[list[Run]]]:
    """For each row, the runs of each guard."""
    if task not in UNSTABLE_RATES:
        return {accident: [runs_of(task, guard, accident) for guard in GUARDS] for accident in ACCIDENTS}
    table = {f"the rate {RATES[task]:g}": [runs_of(task, guard) for guard in GUARDS]}
    for rate in UNSTABLE_RATES[task]:
        title = f"the rate {rate:g}, with no rehearsal and no clipping"
        table[title] = [runs_of(task, guard, rate=rate, rehearses=False) for guard in GUARDS]
    return {**table, f"the rate {rate:g}": [runs_of(task, guard, rate=rate) for guard in GUARDS]}


def cell(results: Results, runs: list[Run]) -> str:
    pairs = list(zip(runs, runs_of(runs[0].task, GUARDS[0]), strict=True))
    if not all(run in results for pair in pairs for run in pair):
        return "…"
    ratio = math.exp(fmean(math.log(results.loss(run, "test") / results.loss(calm, "test")) for run, calm in pairs))
    went_back = sum(event == "recovery" for run in runs for _, event in results[run]["events"])
    return (f"{ratio:.3f}" if math.isfinite(ratio) else "NaN") + f" ({went_back})" * (runs[0].method == "recover")


def document(results: Results) -> str:
    parts = [
        "# Accidents",
        "Test loss over that of the undisturbed run in the first row, as a geometric mean over two seeds. In brackets "
        "is how often `recover` went back, in both runs together.",
    ]
    for task in RATES:
        table = [["", *GUARDS], ["---"] * (len(GUARDS) + 1)]
        table += [[title, *(cell(results, runs) for runs in row)] for title, row in rows(task).items()]
        parts += [f"## {task_named(task).title}", "\n".join(f"| {' | '.join(row)} |" for row in table)]
    return "\n\n".join(parts) + "\n"


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accidents", description=__doc__)
    add = parser.add_argument
    add("command", choices=("run", "publish"), help="make the missing runs, or write results.md")
    add("--output", type=Path, default=Path(__file__).parent, help="folder of results.jsonl and results.md")
    add("--data", type=Path, help="folder with cifar10/ and shakespeare/; by default, download")
    add("--minutes", type=float, default=math.inf, help="start no run after this long")
    arguments = parser.parse_args(words)
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = Results(arguments.output / "results.jsonl")
    wanted = [run for task in RATES for row in rows(task).values() for runs in row for run in runs]
    if arguments.command == "run":
        prepare_process()
        work(
            results,
            lambda: [run for run in wanted if run not in results],
            arguments.data,
            60 * arguments.minutes,
            execute,
        )
    else:
        (arguments.output / "results.md").write_text(document(results), encoding="utf-8")
        results.keep_only([run for run in wanted if run in results])


if __name__ == "__main__":
    main()
