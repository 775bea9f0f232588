"""Measures what a stop costs: the loss of an open-ended run over that of linear decay planned for the same length."""

import argparse
import math
from functools import partial
from pathlib import Path

from ..regret.results import Results
from ..regret.runs import prepare_process, uses_trainer
from ..regret.tasks import TASKS
from ..regret.worker import work
from . import tables
from .plan import METHODS, Plan, execute

LEFT_OUT = ("resnet18-sgd", "gpt-muon")  # Schedule-Free has not been tuned on these
COMMANDS = {
    "run": "make the missing runs, on one thread; start it twice to use two cores",
    "table": "print the ratios on validation loss",
    "publish": "write the ratios on test loss to results.md, and delete the results that other code made",
}


def parse_arguments(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stops", description=__doc__)
    # The methods here need their own loop.
    tasks = [task for task in TASKS if not uses_trainer(task) and task not in LEFT_OUT]
    commands = parser.add_subparsers(dest="command", required=True)
    for name, description in COMMANDS.items():
        add = commands.add_parser(name, help=description, description=description).add_argument
        add("--output", type=Path, default=Path(__file__).parent, help="folder of results.jsonl and results.md")
        add("--rates", type=Path, default=Path(__file__).parents[1] / "regret", help="folder of the regret benchmark")
        add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
        if name != "publish":
            add("--tasks", nargs="+", choices=tasks, default=tasks)
            add("--seeds", type=int, choices=(1, 2), help="only the first seeds, for a preview")
        if name == "run":
            add("--data", type=Path, help="folder with cifar10/, shakespeare/ and sst2/; by default, download")
            add("--minutes", type=float, default=math.inf, help="start no run after this long")
    parser.set_defaults(tasks=tasks, seeds=None)
    arguments = parser.parse_args(words)
    if getattr(arguments, "data", None) and not arguments.data.is_dir():
        parser.error(f"--data: there is no folder {arguments.data}")
    return arguments


def main(words: list[str] | None = None) -> None:
    arguments = parse_arguments(words)
    results = Results(arguments.output / "results.jsonl")
    plan = Plan(results, Results(arguments.rates / "results.jsonl"), arguments.tasks, arguments.seeds)
    compared = list(dict.fromkeys(["planned", *arguments.methods]))
    if arguments.command == "run":
        prepare_process()
        arguments.output.mkdir(parents=True, exist_ok=True)
        work(results, partial(plan.missing, arguments.methods), arguments.data, 60 * arguments.minutes, execute)
    elif missing := plan.missing(compared):
        raise SystemExit(f"{len(missing)} runs are missing, first {missing[0]}.")
    elif arguments.command == "table":
        print(tables.document(plan, compared, "validation"))
    else:
        (arguments.output / "results.md").write_text(tables.document(plan, compared, "test"), encoding="utf-8")
        results.keep_only([run for run in plan.runs(list(METHODS)) if run in results])


if __name__ == "__main__":
    main()
