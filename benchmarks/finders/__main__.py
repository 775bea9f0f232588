"""Asks each finder for a rate, and reads what that costs off the regret benchmark's sweeps."""

import time
from dataclasses import asdict
from functools import cache
from pathlib import Path

from autodrop.rehearsal.rounds import Rounds

from ..regret.digest import digest
from ..regret.flags import parser_for
from ..regret.plan import HELD_OUT_SEED
from ..regret.results import Results
from ..regret.runs import Result, Run, prepare_process, start_training, task_code
from ..regret.tasks import TASKS
from ..regret.worker import work
from . import tables
from .methods import METHODS

OURS = "find-lr"


class Search(Run):
    def describe(self) -> Result:
        return {**asdict(self), "task_code": task_code(self.task), "method_code": _method_code(self.method)}


@cache
def _method_code(name: str) -> str:
    return digest(METHODS[name], digest(Rounds, within="autodrop") if name == OURS else None)


def wanted(methods: list[str], tasks: list[str]) -> list[Run]:
    """All run on the held-out seed. The range is also tried on the other seeds of the held-out tasks."""
    pairs = [(task, HELD_OUT_SEED) for task in tasks]
    further = [(task, seed) for task in tasks if TASKS[task].is_held_out for seed in range(HELD_OUT_SEED)]
    return [
        Search(task, name, TASKS[task].usual_rate, seed)
        for name in methods
        for task, seed in pairs + further * (name == OURS)
    ]


def execute(run: Run, folder: Path | None) -> Result:
    training, start = start_training(run, folder), time.process_time()
    answer = METHODS[run.method](training)
    return {**run.describe(), **answer, "cpu_seconds": round(time.process_time() - start, 1)}


def main(words: list[str] | None = None) -> None:
    parser = parser_for(Path(__file__).parent, __doc__, list(TASKS))
    parser.add_argument("command", choices=("run", "publish"), help="make the missing searches, or write results.md")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args(words)
    arguments.output.mkdir(parents=True, exist_ok=True)
    results, runs = Results(arguments.output / "results.jsonl"), wanted(arguments.methods, arguments.tasks)
    if arguments.command == "run":
        prepare_process()
        seconds = 60 * arguments.minutes
        work(results, lambda: [run for run in runs if run not in results], arguments.data, seconds, execute)
    elif missing := [run for run in runs if run not in results]:
        raise SystemExit(f"{len(missing)} searches are missing, first {missing[0]}.")
    else:
        text = tables.document([results[run] for run in runs], Results(arguments.rates / "results.jsonl"))
        (arguments.output / "results.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
