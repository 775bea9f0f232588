"""Records trials, and the final loss of linear decay, on a grid of rates around each task's best."""

from collections.abc import Iterator
from pathlib import Path

from autodrop.rehearsal.choice import trial_steps

from ..regret.flags import parser_for
from ..regret.methods import BASELINE
from ..regret.plan import HELD_OUT_SEED, make_plan
from ..regret.results import Results
from ..regret.runs import Run, prepare_process
from ..regret.tasks import TASKS
from ..regret.worker import work
from . import replay
from .runs import Recording, execute

# In quarters of a decade from the tuned rate. The regret benchmark has the whole runs at the even ones.
TRIAL_GRID = range(-10, 11)
WHOLE_RUN_GRID = (-1, 1, -3, 3)


def wanted(rates: Results, tasks: list[str]) -> Iterator[Run]:
    """Most urgent first."""
    tuned = {task: make_plan(rates, task, BASELINE).columns["tuned"][0].rate for task in tasks}
    pairs = [(task, seed) for seed in range(HELD_OUT_SEED) for task in tasks]

    def rate_at(task: str, quarters: int) -> float:
        return float(f"{tuned[task] * 10 ** (quarters / 4):.3g}")

    def trials(times: int) -> Iterator[Run]:
        for task, seed in pairs:
            steps = times * trial_steps(TASKS[task].steps)
            grid = [0.0, *(rate_at(task, quarters) for quarters in TRIAL_GRID)]
            yield Recording(task, "trials", tuned[task], seed, {"steps": steps, "rates": grid})

    yield from trials(1)
    for quarters in WHOLE_RUN_GRID:
        yield from (Recording(task, "whole run", rate_at(task, quarters), seed) for task, seed in pairs)
    yield from trials(2)


def main(words: list[str] | None = None) -> None:
    parser = parser_for(Path(__file__).parent, __doc__, [name for name, task in TASKS.items() if not task.is_held_out])
    parser.add_argument("command", choices=("run", "table"), help="make the missing recordings, or replay the rule")
    arguments = parser.parse_args(words)
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = Results(arguments.output / "results.jsonl")
    regret = Results(arguments.rates / "results.jsonl")
    runs = list(wanted(regret, arguments.tasks))
    if arguments.command == "run":
        prepare_process()
        seconds = 60 * arguments.minutes
        work(results, lambda: [run for run in runs if run not in results], arguments.data, seconds, execute)
    else:
        print(replay.table(replay.outcomes([results[run] for run in runs if run in results], regret)))


if __name__ == "__main__":
    main()
