"""Studies rules that find the rate by the loss on a few fixed batches. It reads no test data."""

import argparse
import math
from itertools import product
from pathlib import Path

from ..regret import runs as regret_runs
from ..regret.results import Results
from ..regret.runs import Run, prepare_process
from ..regret.tasks import TASKS
from ..regret.worker import work
from . import tables
from .designs import CLIMBS, DESIGNS, RECOMMENDED
from .plan import COLUMNS, HOLD_FACTORS, Plan, execute

COMMANDS = {
    "holds": "hold each of six rates after a warm-up, with no search",
    "ladders": "record the climbs of the designs",
    "trials": "make whole runs of the designs",
    "table": "print the validation regret so far",
}
DESIGN_SEEDS = [0, 1]  # seed 2 is held out


def parse_arguments(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.search", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    design_tasks = [name for name, task in TASKS.items() if not task.is_held_out]
    for name, description in COMMANDS.items():
        add = commands.add_parser(name, help=description, description=description).add_argument
        add("--output", type=Path, default=Path(__file__).parent, help="folder of results.jsonl")
        add("--rates", type=Path, default=Path(__file__).parents[1] / "regret", help="folder of the regret benchmark")
        add("--tasks", nargs="+", choices=TASKS, default=design_tasks, help="default: not the held-out")
        if name != "holds":
            add("--seeds", nargs="+", type=int, default=DESIGN_SEEDS, help="default: not the held-out")
            add("--designs", nargs="+", choices=DESIGNS, default=[RECOMMENDED] if name == "trials" else list(DESIGNS))
        if name in ("ladders", "trials"):
            add("--columns", nargs="+", choices=COLUMNS, default=list(COLUMNS))
        if name != "table":
            add("--data", type=Path, help="folder with cifar10/, shakespeare/ and sst2/; by default, download")
            add("--minutes", type=float, default=math.inf, help="start no run after this long")
    arguments = parser.parse_args(words)
    if getattr(arguments, "data", None) and not arguments.data.is_dir():
        parser.error(f"--data: there is no folder {arguments.data}")
    return arguments


def wanted_runs(plan: Plan, arguments: argparse.Namespace) -> list[Run]:
    if arguments.command == "holds":
        return [plan.hold(task, factor) for factor, task in product(HOLD_FACTORS, plan.tasks)]
    make, names = plan.trial, arguments.designs
    if arguments.command == "ladders":
        used = [DESIGNS[name].climb for name in arguments.designs]
        make, names = plan.ladder, [name for name, climb in CLIMBS.items() if climb in used]
    cases = product(names, arguments.columns, plan.seeds, plan.tasks)
    return [make(task, name, column, seed) for name, column, seed, task in cases]


def main(words: list[str] | None = None) -> None:
    arguments = parse_arguments(words)
    results, regret = (Results(folder / "results.jsonl") for folder in (arguments.output, arguments.rates))
    plan = Plan(regret, arguments.tasks, getattr(arguments, "seeds", [0]))
    if arguments.command == "table":
        print(tables.document(plan, results, arguments.designs), end="")
        return
    prepare_process()
    arguments.output.mkdir(parents=True, exist_ok=True)
    runs, seconds = wanted_runs(plan, arguments), 60 * arguments.minutes
    # The regret benchmark does not ask for every seed on every task.
    baselines = [plan.baseline(task, seed) for task, seed in product(plan.tasks, plan.seeds)]
    work(regret, lambda: [run for run in baselines if run not in regret], arguments.data, seconds, regret_runs.execute)
    work(results, lambda: [run for run in runs if run not in results], arguments.data, seconds, execute)


if __name__ == "__main__":
    main()
