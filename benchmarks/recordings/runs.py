"""One recording. None uses AutoDrop, so a change to its rules keeps them all."""

import math
import time
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

from ..regret.detour import detour
from ..regret.digest import digest
from ..regret.peers import linear_decay
from ..regret.runs import Result, Run, start_training, task_code
from ..regret.training import Training


def trials(training: Training, steps: int, rates: list[float]) -> dict[str, Any]:
    """The training losses at each rate, from the same weights, batches and dropout. They end where one diverges."""
    recorded = []
    for rate in rates:
        optimizer, losses = training.usual_optimizer(), []
        shares = [group["lr"] / training.rate for group in optimizer.param_groups]
        with detour(training):
            for step in range(steps):
                for group, share in zip(optimizer.param_groups, shares, strict=True):
                    group["lr"] = share * rate * min(1.0, (step + 1) / (steps // 3))
                if not math.isfinite(loss := training.step(optimizer)):
                    break
                losses.append(float(f"{loss:.5g}"))
        recorded.append(losses)
    return {"losses": recorded}


def whole_run(training: Training) -> dict[str, Any]:
    linear_decay(training, warmup_share=0.1)
    return {split: training.evaluate(split) for split in ("validation", "test")}


METHODS = {"trials": trials, "whole run": whole_run}


class Recording(Run):
    def describe(self) -> Result:
        return {**asdict(self), "task_code": task_code(self.task), "method_code": _method_code(self.method)}


def execute(run: Run, folder: Path | None) -> Result:
    training = start_training(run, folder)
    start = time.process_time()
    details = METHODS[run.method](training, **run.options)
    return {**run.describe(), **details, "cpu_seconds": round(time.process_time() - start, 1)}


@cache
def _method_code(name: str) -> str:
    return digest(METHODS[name])
