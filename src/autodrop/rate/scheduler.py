"""Looks at the user's scheduler, and at those inside it."""

import gc
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn
from torch.optim.lr_scheduler import LRScheduler

from ..class_names import is_a
from .optimizer import rival
from .optimizer_view import OptimizerView, viewed


def bare_scheduler(scheduler: Any) -> Any:
    return scheduler.scheduler if is_a(scheduler, "AcceleratedScheduler") else scheduler


def find_unnamed_scheduler(optimizer: Any) -> Any:
    """A new one of torch's that was made for this optimizer, which keeps no link to it but `initial_lr`."""
    if not any("initial_lr" in group for group in optimizer.param_groups):
        return None
    found = [
        value
        for value in gc.get_objects()
        if issubclass(type(value), LRScheduler)
        and getattr(vars(value).get("optimizer"), "param_groups", None) is optimizer.param_groups
        and getattr(value, "last_epoch", 0) <= 0
    ]
    inner = {id(part) for scheduler in found for part in _parts(scheduler, set()) if part is not scheduler}
    outermost = [scheduler for scheduler in found if id(scheduler) not in inner]
    return outermost[0] if len(outermost) == 1 else None


class SchedulerInfo:
    """What is learnt from unwrapping a scheduler once."""

    def __init__(self, given: Any, optimizer: Any) -> None:
        self.scheduler = bare_scheduler(given)
        self.name = type(self.scheduler).__name__
        self.stride = _stride(given)
        self._optimizer = optimizer
        self.parts = list(_parts(self.scheduler, set()))
        self.metric_follower = next((part for part in self.parts if _follows_a_metric(part)), None)

    @property
    def steps_taken(self) -> int:
        steps = getattr(self.scheduler, "last_epoch", 0)
        return int(steps) // self.stride if isinstance(steps, int | float) else 0

    def references(self) -> Iterator[tuple[Any, str, Any]]:
        """Each part, attribute and value by which the scheduler reaches the optimizer."""
        for part in _parts(self.scheduler, set()):
            for name, value in list(_attributes(part).items()):
                groups = getattr(viewed(value), "param_groups", None)
                if isinstance(groups, list) and groups and groups[0] is self._optimizer.param_groups[0]:
                    yield part, name, value

    def base_rates(self) -> list[float] | None:
        """What torch's schedulers multiply by their curve, and restore from a checkpoint."""
        bases = [part.base_lrs for part in self.parts if isinstance(getattr(part, "base_lrs", None), list)]
        return [float(rate) for rate in bases[0]] if bases else None

    def floor_share(self) -> float:
        """Of its peak, at which the scheduler was told to end. transformers gives that to its function as a keyword."""
        last = self.parts[-1] if not is_a(self.scheduler, "SequentialLR") else self.scheduler._schedulers[-1]
        given = {**_attributes(last), **getattr(next(iter(getattr(last, "lr_lambdas", ())), None), "keywords", {})}
        if share := next(filter(None, map(given.get, ("min_lr_rate", "min_lr_ratio", "cos_min_ratio"))), None):
            return float(share)
        peak = given.get("lr_init") or max(given.get("base_lrs") or [0])
        return float(given.get("eta_min") or given.get("lr_end") or 0) / peak if peak else 0.0

    def known_groups(self) -> int:
        """torch's schedulers fail on groups that were added after them."""
        counts = [len(part.base_lrs) for part in self.parts if isinstance(getattr(part, "base_lrs", None), list)]
        return min([*counts, len(self._optimizer.param_groups)])

    def refuse_if_out_of_reach(self) -> None:
        if (part := self.metric_follower) is not None:
            raise rival(f"{type(part).__name__} ({'greedy' if is_a(part, 'GreedyLR') else 'reduce_lr_on_plateau'})")
        if not any(self.references()):
            raise ValueError(
                f"AutoDrop cannot follow {self.name}: it has no attribute that holds this optimizer. "
                "Make the scheduler for the optimizer that trains, and have it keep that as `self.optimizer`."
            )

    def give_back_optimizer(self) -> None:
        for part, name, value in self.references():
            if type(value) is OptimizerView:
                setattr(part, name, viewed(value))

    def report(self, rates: list[float]) -> None:
        """Make `get_last_lr` return `rates`. Writes the private `_last_lr` of torch's and DeepSpeed's schedulers."""
        if hasattr(self.scheduler, "_last_lr"):
            self.scheduler._last_lr = list(rates)


def rescale(parts: list[Any], optimizer: Any, convert: Callable[[Any], Any]) -> Callable[[], None]:
    """Convert the rates from which torch's schedulers work. Returns what undoes that."""
    places = [(_attributes(part), key) for part in parts for key in ("base_lrs", "max_lrs", "eta_min")]
    places += [(group, key) for group in optimizer.param_groups for key in ("initial_lr", "max_lr", "min_lr")]
    before = [(table, key, table[key]) for table, key in places if table.get(key) is not None]
    for table, key, value in before:
        table[key] = list(map(convert, value)) if isinstance(value, list) else convert(value)

    def undo() -> None:
        for table, key, value in before:
            table[key] = value

    return undo


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """The scheduler and those that it holds, also in containers. Anything with a `step` method may be one."""
    if isinstance(value, float | int | str | nn.Module | type) or hasattr(value, "param_groups") or id(value) in seen:
        return
    inner: Any = ()
    if isinstance(value, list | tuple | dict):
        inner = value.values() if isinstance(value, dict) else value
    elif not seen or callable(getattr(value, "step", None)):
        inner = list(_attributes(value).values())
        yield value
    seen.add(id(value))
    for item in inner:
        yield from _parts(item, seen)


def _attributes(part: Any) -> dict[str, Any]:
    return getattr(part, "__dict__", {})


def _follows_a_metric(part: Any) -> bool:
    return any(is_a(part, name) for name in ("ReduceLROnPlateau", "GreedyLR", "PlateauLRScheduler"))


def _stride(scheduler: Any) -> int:
    """How many times the bare scheduler advances in one optimizer step."""
    once_per_process = (
        is_a(scheduler, "AcceleratedScheduler")
        and not is_a(scheduler, "DeepSpeedSchedulerWrapper")
        and scheduler.step_with_optimizer
        and not scheduler.split_batches
    )
    if not once_per_process:
        return 1
    from accelerate import PartialState

    return int(PartialState().num_processes)
