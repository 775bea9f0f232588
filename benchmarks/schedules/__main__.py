"""Runs what the results file lacks, and then writes the tables and the plot. Stop and restart it at any time."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from pathlib import Path

from tqdm import tqdm

from . import plot, tables
from .methods import METHODS
from .plan import missing_runs
from .runs import Results, execute, prepare_process
from .scores import collect
from .tasks import TASKS

HERE = Path(__file__).parent


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.schedules", description=__doc__)
    parser.add_argument("--data", type=Path, help="folder with cifar10/, shakespeare/ and sst2/; by default, download")
    parser.add_argument("--output", type=Path, default=HERE, help="folder of results.jsonl, results.md and results.png")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1, help="runs at a time, on one thread each")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--forget", nargs="+", choices=METHODS, default=[], help="delete these methods' results first")
    arguments = parser.parse_args()
    if arguments.data is not None and not arguments.data.is_dir():
        parser.error(f"--data: there is no folder {arguments.data}")
    if arguments.workers < 1:
        parser.error(f"--workers must be at least 1, not {arguments.workers}")
    return arguments


def run_missing(results: Results, arguments: argparse.Namespace) -> None:
    missing = partial(missing_runs, results, arguments.tasks, arguments.methods)
    if not missing():
        return
    # Unlike a Pool, which would wait for ever, an executor raises when a worker is killed.
    pool = ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn"), prepare_process)
    try:
        with tqdm(unit="run", smoothing=0) as bar:
            while runs := missing():
                bar.total = bar.n + len(runs)
                tuning = [run for run in runs if run.split == "validation"]
                for future in as_completed([pool.submit(execute, run, arguments.data) for run in tuning or runs]):
                    results.add(future.result())
                    bar.update()
    finally:
        pool.shutdown(cancel_futures=True)


def main() -> None:
    arguments = parse_arguments()
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = Results(arguments.output / "results.jsonl")
    results.forget(arguments.forget)
    run_missing(results, arguments)
    scores = collect(results)
    (arguments.output / "results.md").write_text(tables.document(scores), encoding="utf-8")
    plot.draw(scores, arguments.output / "results.png")
    print(tables.summary(scores))
    print(f"\nAll tables are in {arguments.output / 'results.md'}.")


if __name__ == "__main__":
    main()
