"""The measurements. Each returns plain numbers, with times in seconds."""

import gc
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from transformers import TrainerCallback

from autodrop import AutoDrop
from autodrop.guarding.copies import Copies
from autodrop.weights.snapshot import Snapshot

from .. import cost, overhead
from .trainers import Subject

Figures = dict[str, Any]
TIMED = slice(2, -1)  # of the turns: not the start of training, its first step, or its last step and end
SHORTEST_REHEARSED_RUN = 100
COUNTED_STEPS = 10


@contextmanager
def timing_calls(owner: type, name: str, clock: Callable[[], float]) -> Iterator[list[tuple[tuple[Any, ...], float]]]:
    """The arguments and the seconds of each call of a method."""
    method, calls = getattr(owner, name), []

    def timed(self: object, *args: Any) -> Any:
        start = clock()
        result = method(self, *args)
        calls.append((args, clock() - start))
        return result

    with patch.object(owner, name, timed):
        yield calls


def race(subject: Subject, steps: int) -> Figures:
    """Three Trainers take turns at each step: one with AutoDrop but no rehearsal, a plain one, and the control."""
    track = overhead.Track(subject.trainer, subject.clock)
    with tempfile.TemporaryDirectory() as folder:  # or the first entrant would pay for loading the kernels
        subject.trainer(folder, 2).train()
    free_the_device()
    with timing_calls(Copies, "keep", time.perf_counter) as copies:
        runs = overhead.race(steps + 2, in_one_process=True, option=None, track=track)
    ours, plain, control = (runs[name].whole for name in overhead.ENTRANTS)
    delays = ours - (plain + control) / 2
    timed = {name: replace(run, whole=run.whole[TIMED]) for name, run in runs.items()}
    added, margin, by_control = overhead.compare(timed, "whole")
    copy_steps = [step for (step,), _ in copies if step in range(len(delays))[TIMED]]
    return {
        "step": float(np.median(plain[TIMED])),
        "added": added,
        "margin": margin,
        "by_control": by_control,
        "start_and_end": delays.sum() - delays[TIMED].sum(),
        "copy_delay": float(delays[copy_steps].mean()) if copy_steps else None,
    }


def putting_back(subject: Subject, _: int) -> Figures:
    with tempfile.TemporaryDirectory() as folder, timing_calls(Snapshot, "restore", subject.clock) as calls:
        trainer = subject.trainer(folder, 1, run_steps=SHORTEST_REHEARSED_RUN)
        trainer.add_callback(AutoDrop())
        trainer.train()
    return {"putting_back": statistics.median(seconds for _, seconds in calls)}


class CountsWaits(TrainerCallback):
    def __init__(self, caught: list[warnings.WarningMessage]) -> None:
        self.caught, self.so_far = caught, []

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.so_far.append(sum("called a synchronizing" in str(warning.message) for warning in self.caught))


def waits(subject: Subject, _: int) -> Figures:
    """The most that any ordinary step has, with AutoDrop and without."""

    def count(*callbacks: AutoDrop) -> int:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
            trainer, counter = subject.trainer(folder, COUNTED_STEPS), CountsWaits(caught)
            for callback in (counter, *callbacks):
                trainer.add_callback(callback)
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                trainer.train()
            finally:
                torch.cuda.set_sync_debug_mode("default")
        return int(np.diff(counter.so_far)[1:].max())

    if subject.device.type != "cuda":
        return {"waits": None, "plain_waits": None}
    return {"plain_waits": count(), "waits": count(AutoDrop(early_drop=False))}


def copy_to_the_host(model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> cost.Work:
    """Into pinned memory, which is as fast as the bus allows."""
    source = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    target = torch.empty(len(source), device="cpu", pin_memory=source.is_cuda)

    def work() -> None:
        target.copy_(source)

    return work


def kernels(subject: Subject, _: int) -> Figures:
    """On tensors of the trainable weights' shapes."""
    shapes = [tuple(each.shape) for each in subject.model(torch.device("meta")).parameters() if each.requires_grad]
    methods = {
        "angle": cost.autodrop("paper", averaging=False),
        "moving_its_bytes": cost.move_the_bytes,
        "flattening": cost.flatten_and_subtract,
        "pinned_copy": copy_to_the_host,
    }
    results = cost.measure(shapes, subject.device, methods)
    adamw = statistics.median(seconds for *_, seconds in results.values())
    trainable = sum(torch.Size(shape).numel() for shape in shapes)
    return {"trainable": trainable, **{name: ratio * adamw for name, (ratio, *_) in results.items()}}


def free_the_device() -> None:
    gc.collect()
    torch.cuda.empty_cache()


PARTS: dict[str, Callable[[Subject, int], Figures]] = {
    "race": race,
    "putting_back": putting_back,
    "waits": waits,
    "kernels": kernels,
}
