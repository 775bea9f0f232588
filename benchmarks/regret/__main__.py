"""Measures regret: loss over that of linear decay at its best rate."""

import argparse
import math
from functools import partial
from pathlib import Path

from . import tables
from .methods import COLUMNS, METHODS
from .plan import HELD_OUT_SEED, missing_runs
from .results import Results
from .runs import execute, method_code, prepare_process, task_code
from .tasks import TASKS
from .worker import work

COMMANDS = {
    "run": "make the missing runs, on one thread; start it twice to use two cores",
    "table": "print the validation regret so far, with the gaps marked",
    "publish": "write the test regret to results.md, without what is incomplete",
    "prune": "delete the results that other code made",
}
FACTORS = dict(zip(("0.01", "0.1", "1", "3", "10", "100"), COLUMNS, strict=True))


def parse_arguments(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regret", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, description in COMMANDS.items():
        add = commands.add_parser(name, help=description, description=description).add_argument
        add("--output", type=Path, default=Path(__file__).parent, help="folder of results.jsonl and results.md")
        if name != "prune":
            design_tasks = [name for name, task in TASKS.items() if not task.is_held_out]
            add("--tasks", nargs="+", choices=[*TASKS, "all"], default=design_tasks, help="default: not the held-out")
            add("--seeds", type=int, choices=(1, 2), help="only the first seeds")
        if name == "run":
            add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
            add("--columns", nargs="+", choices=FACTORS, default=list(FACTORS), help="times the tuned rate")
            add("--data", type=Path, help="folder with cifar10/, shakespeare/ and sst2/; by default, download")
            add("--minutes", type=float, default=math.inf, help="start no run after this long")
    arguments = parser.parse_args(words)
    if getattr(arguments, "data", None) and not arguments.data.is_dir():
        parser.error(f"--data: there is no folder {arguments.data}")
    if "all" in getattr(arguments, "tasks", ()):
        arguments.tasks = list(TASKS)
    return arguments


def run(results: Results, arguments: argparse.Namespace) -> None:
    # Digests read the files, so take them before an edit can part the files from the code that was loaded.
    for task in TASKS:
        task_code(task)
    for method in METHODS:
        method_code(method, False)
        method_code(method, True)
    prepare_process()
    arguments.output.mkdir(parents=True, exist_ok=True)
    columns = [FACTORS[factor] for factor in arguments.columns]
    missing = partial(missing_runs, results, arguments.tasks, arguments.methods, arguments.seeds, columns)
    work(results, missing, arguments.data, 60 * arguments.minutes, execute)


def document(results: Results, arguments: argparse.Namespace, split: str) -> str:
    seeds = arguments.seeds or HELD_OUT_SEED
    return tables.document(results, arguments.tasks, split, seeds, shows_gaps=split == "validation")


def main(words: list[str] | None = None) -> None:
    arguments = parse_arguments(words)
    results = Results(arguments.output / "results.jsonl")
    if arguments.command == "run":
        run(results, arguments)
    elif arguments.command == "table":
        print(document(results, arguments, "validation"))
    elif arguments.command == "publish":
        (arguments.output / "results.md").write_text(document(results, arguments, "test"), encoding="utf-8")
    else:
        print(f"Deleted {results.prune()} results.")
    current = results.current()
    print(f"{len(current)} runs are current, of {sum(run['cpu_seconds'] for run in current) / 3600:.2f} core-hours.")


if __name__ == "__main__":
    main()
