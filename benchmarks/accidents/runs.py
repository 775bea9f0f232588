"""One run in which something goes wrong."""

import math
import time
from collections import deque
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from statistics import fmean, pstdev
from typing import Any

import torch
from torch import Tensor

import autodrop
from autodrop.guarding.watch import Watch

from ..regret.digest import digest
from ..regret.ours import make_probe, rehearse
from ..regret.runs import Result, Run
from ..regret.tasks import TASKS, Task
from ..regret.trainer.same_batches import WithLoss
from ..regret.training import Training
from ..rule_version import RULE_VERSION
from .unstable import POST_NORM_GPT

#: The share of the run at which each comes.
ACCIDENTS = {
    "none": math.inf,
    "a NaN gradient": 0.4,
    "a burst of corrupt batches": 0.4,
    "a damaged optimizer state": 0.4,
    "a NaN gradient in the final ramp": 0.9,
    "a damaged optimizer state in the final ramp": 0.9,
}
GUARDS = ("no guard", "skipping steps", "recover")
BURST_SHARE = 0.02


class AccidentRun(Run):
    """Its method is one of `GUARDS`."""

    def describe(self) -> Result:
        return {**asdict(self), "task_code": _task_code(self.task), "method_code": _method_code()}


@dataclass
class Skipper:
    """Skips a step whose loss or gradient norm is not finite, or six deviations above the mean of the last 128."""

    recent: tuple[deque[float], deque[float]]

    def skips(self, *values: float) -> bool:
        pairs = list(zip(values, self.recent, strict=True))
        if not all(map(math.isfinite, values)):
            return True
        is_outlier = any(len(seen) >= 64 and value > fmean(seen) + 6 * pstdev(seen) for value, seen in pairs)
        for value, seen in pairs:
            seen.append(value)
        return is_outlier


def task_named(name: str) -> Task:
    return POST_NORM_GPT if name == "post-norm" else TASKS[name]


def execute(run: Run, folder: Path | None) -> Result:
    training = Training(task_named(run.task), run.rate, run.seed, folder)
    start = time.process_time()
    details = train(training, run.method, **run.options)
    return {
        **run.describe(),
        **details,
        "test": training.evaluate("test"),
        "cpu_seconds": round(time.process_time() - start, 1),
    }


def train(training: Training, guard: str, accident: str, is_unstable: bool) -> dict[str, Any]:
    """An unstable run has no rehearsal to mend its rate, and no clipping."""
    task, optimizer, model = training.task, training.usual_optimizer(), WithLoss(training.model)
    skipper = Skipper((deque(maxlen=128), deque(maxlen=128)))
    options = {
        "total_steps": task.steps,
        "warmup_steps": task.steps // 10,
        "recover": None if guard == "recover" else False,
    }
    options |= {"early_drop": not is_unstable, "probe": make_probe(training) if guard == "recover" else None}
    first_step = ACCIDENTS[accident] * task.steps
    with autodrop.AutoDropController(training.model, optimizer, **options) as controller:
        rehearse(controller, training, lambda: training.step(optimizer))
        for step in range(1, task.steps + 1):
            inputs, labels = next(training.batches)
            if "corrupt" in accident and 0 <= step - first_step < BURST_SHARE * task.steps:
                labels = torch.zeros_like(labels)
            loss = model(inputs, labels)["loss"]
            loss.backward()
            if 0 <= step - first_step < 1:
                _strike(accident, training.parameters, optimizer)
            limit = 1.0 if task.clips and not is_unstable else 1e30
            norm = torch.nn.utils.clip_grad_norm_(training.parameters, limit, foreach=True)
            if guard == "skipping steps" and skipper.skips(loss.item(), norm.item()):
                optimizer.zero_grad()  # the step then counts, and moves nothing
            optimizer.step()
            try:
                controller.step(loss)
            except RuntimeError:  # it gave up, with the good weights in the model
                break
            optimizer.zero_grad()
    kinds = ("blow-up", "recovery", "false alarm")
    return {"steps": step, "events": [[r["step"], r["event"]] for r in controller.history if r["event"] in kinds]}


def _strike(accident: str, parameters: list[Tensor], optimizer: torch.optim.Optimizer) -> None:
    if "NaN" in accident:
        parameters[0].grad[(0,) * parameters[0].dim()] = math.nan
    elif "state" in accident:
        for state in optimizer.state.values():
            state["exp_avg" if "exp_avg" in state else "momentum_buffer"].mul_(1000)


@cache
def _task_code(name: str) -> str:
    return digest(task_named(name), Training)


@cache
def _method_code() -> str:
    return digest(train, RULE_VERSION, digest(Watch, within="autodrop"))
