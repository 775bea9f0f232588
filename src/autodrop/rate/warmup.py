"""Finds a scheduler's warm-up ahead of time, by playing a copy that shares nothing with it."""

import copy
import gc
import io
import warnings
from collections.abc import Iterator
from contextlib import closing, redirect_stdout, suppress
from dataclasses import dataclass
from itertools import chain, islice
from types import CellType, FunctionType, ModuleType
from typing import Any

import torch

from ..random_state import fixed_random_state
from .scheduler import SchedulerInfo

# A schedule that has been flat for this long is taken to have no warm-up ahead.
_LONGEST_PLATEAU = 10_000
_LONGEST_WARMUP = 1_000_000
# A scheduler that holds more than this holds a part of the program, such as its Trainer.
_MOST_COPIED_OBJECTS = 10_000


@dataclass(frozen=True)
class Warmup:
    steps: int  # until the last group peaks
    firsts: list[float]  # where each group's curve begins
    peaks: list[float]
    stays_level: bool = False  # after that, as far as it was played


def find_warmup(info: SchedulerInfo, optimizer: Any, rates: list[float], limit: int | None) -> Warmup | None:
    """From where the scheduler stands, at `rates`. `None` if it cannot be copied, or needs arguments to step."""
    with closing(_play(info, optimizer, rates)) as curve:
        ahead = list(islice(curve, 2))
        if not ahead:
            return None
        # A scheduler that sets nothing until its first step leaves a rate in the optimizer that is not of its curve.
        # torch's own set their first rate when they are made.
        has_begun = hasattr(info.scheduler, "base_lrs")
        firsts = [b if a > b < c and not has_begun else a for a, b, c in zip(rates, ahead[0], ahead[-1], strict=True)]
        peaks = list(firsts)
        rising = set(range(len(rates)))
        end = 0
        steps = _LONGEST_WARMUP if limit is None else max(0, min(limit, _LONGEST_WARMUP))
        for step, now in enumerate(islice(chain(ahead, curve), steps), start=1):
            rising = {group for group in rising if now[group] >= peaks[group]}
            for group in rising:
                if now[group] > peaks[group]:
                    peaks[group] = now[group]
                    end = step
            if not rising or step - end >= _LONGEST_PLATEAU:
                break
    return Warmup(end, firsts, peaks, stays_level=bool(rising))


class _IdleOptimizer(torch.optim.Optimizer):
    def __init__(self, optimizer: Any, rates: list[float]) -> None:
        self.defaults = dict(getattr(optimizer, "defaults", {}))
        self.param_groups = [{**group, "lr": rate} for group, rate in zip(optimizer.param_groups, rates, strict=False)]

    def step(self, closure: Any = None) -> Any:
        return None


def _play(info: SchedulerInfo, optimizer: Any, rates: list[float]) -> Any:
    """Yields the rates after each further step, until the copy fails for whatever reason."""
    idle = _IdleOptimizer(optimizer, rates)
    with fixed_random_state(), suppress(Exception), warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")  # torch warns of a scheduler that steps before its optimizer
        scheduler = _copy(info.scheduler, idle)
        while True:
            for _ in range(info.stride):
                scheduler.step()
            yield [float(group["lr"]) for group in idle.param_groups]


def _copy(scheduler: Any, idle: _IdleOptimizer) -> Any:
    """`deepcopy`, which also copies the variables of closures, and puts `idle` in place of any optimizer."""
    memo: dict[int, Any] = {}
    closures: list[tuple[CellType, CellType]] = []
    for value in _held_objects(scheduler):
        if _is_optimizer(value):
            memo[id(value)] = idle
        elif isinstance(value, ModuleType):
            memo[id(value)] = value
        elif isinstance(value, FunctionType) and value.__closure__:
            cells = tuple(memo.setdefault(id(cell), CellType()) for cell in value.__closure__)
            memo[id(value)] = twin = FunctionType(value.__code__, value.__globals__, None, value.__defaults__, cells)
            twin.__kwdefaults__ = value.__kwdefaults__
            closures += zip(cells, value.__closure__, strict=True)
    for new, old in closures:
        new.cell_contents = copy.deepcopy(old.cell_contents, memo)
    return copy.deepcopy(scheduler, memo)


def _held_objects(scheduler: Any) -> Iterator[Any]:
    seen = set()
    waiting = [scheduler]
    while waiting:
        value = waiting.pop()
        if isinstance(value, float | int | str | type) or id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, torch.nn.Module | torch.nn.Parameter) or len(seen) > _MOST_COPIED_OBJECTS:
            raise TypeError("too much to copy")
        yield value
        if isinstance(value, FunctionType):
            waiting += [cell.cell_contents for cell in value.__closure__ or ()]
        elif not (isinstance(value, ModuleType) or _is_optimizer(value)):
            waiting += gc.get_referents(value)


def _is_optimizer(value: Any) -> bool:
    return isinstance(value, torch.optim.Optimizer) or isinstance(getattr(value, "param_groups", None), list)
