"""Confirms the benchmark's regrets on one larger fine-tune through a real Trainer."""

import argparse
import time
from dataclasses import asdict
from functools import cache
from pathlib import Path

from ..rule_version import RULE_VERSION
from .digest import digest
from .methods import BASELINE
from .real_trainer import fine_tune
from .results import Results
from .runs import Result, Run, prepare_process

METHODS = (BASELINE, "autodrop", "autodrop-find-lr")
RATES = (1e-6, 1e-5, 1e-4)


class TrainerRun(Run):
    def describe(self) -> Result:
        rules = None if self.method == BASELINE else f"rule version {RULE_VERSION}"
        return {**asdict(self), "task_code": _task_code(), "method_code": rules}


@cache
def _task_code() -> str:
    return digest(fine_tune)


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regret.confirm", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent, help="folder of confirm.jsonl")
    parser.add_argument("--data", type=Path, help="folder with sst2/; by default, download")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--rates", nargs="+", type=float, default=RATES, help="include linear decay's best")
    arguments = parser.parse_args(words)

    prepare_process()
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = Results(arguments.output / "confirm.jsonl")
    methods = dict.fromkeys([BASELINE, *arguments.methods])
    runs = [TrainerRun("trainer", method, rate, seed=0) for method in methods for rate in arguments.rates]
    for run in [run for run in runs if run not in results]:
        start = time.process_time()
        scores = fine_tune(run.method, run.rate, run.seed, arguments.data)
        results.add({**run.describe(), **scores, "cpu_seconds": round(time.process_time() - start, 1)})

    best = min((run for run in runs if run.method == BASELINE), key=lambda run: results.loss(run, "validation"))
    print(f"Test loss over that of linear decay at {best.rate:g}, the best of these rates on validation loss:")
    for run in runs:
        print(f"{run.method} at {run.rate:g}: {results.loss(run, 'test') / results.loss(best, 'test'):.3f}")


if __name__ == "__main__":
    main()
