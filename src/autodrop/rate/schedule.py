"""What AutoDrop needs to know of the user's own scheduler."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..class_names import is_a
from .optimizer import read_rates, rival

# A schedule that has been flat for this long is taken to have no warm-up ahead.
_LONGEST_PLATEAU = 10_000


@dataclass(frozen=True)
class Peak:
    steps_ahead: int
    rates: list[float]


def bare_scheduler(scheduler: Any) -> Any:
    return scheduler.scheduler if is_a(scheduler, "AcceleratedScheduler") else scheduler


def scheduler_stride(scheduler: Any) -> int:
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


def follows_a_metric(scheduler: Any) -> bool:
    return is_a(scheduler, "ReduceLROnPlateau") or is_a(scheduler, "GreedyLR")


def refuse_if_rival(scheduler: Any) -> None:
    if follows_a_metric(scheduler):
        raise rival(
            f"{type(scheduler).__name__} ({'greedy' if is_a(scheduler, 'GreedyLR') else 'reduce_lr_on_plateau'})"
        )


def find_peak(optimizer: Any, advance: Any, scheduler: Any, limit: int | None) -> Peak:
    """Play a schedule forward, with `advance`, to the end of its warm-up; then put everything back."""
    saved_scheduler = copy.deepcopy(scheduler.state_dict())
    saved_groups = [dict(group) for group in optimizer.param_groups]
    start = read_rates(optimizer)
    peak, step = Peak(0, start), 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch warns of a scheduler that steps before its optimizer
            while (limit is None or step < limit) and step - peak.steps_ahead < _LONGEST_PLATEAU:
                advance()
                step += 1
                rates = read_rates(optimizer)
                if max(rates) < max(peak.rates):
                    break
                if max(rates) > max(peak.rates):
                    peak = Peak(step, rates)
    finally:
        scheduler.load_state_dict(saved_scheduler)
        for group, saved in zip(optimizer.param_groups, saved_groups, strict=True):
            group.update(saved)
        for group, rate in zip(optimizer.param_groups, start, strict=True):
            if isinstance(group.get("lr"), Tensor):
                group["lr"].fill_(rate)
    return peak


def set_reported_rates(scheduler: Any, rates: list[float]) -> None:
    """Make `get_last_lr` return `rates`. Writes the private `_last_lr` of torch's and DeepSpeed's schedulers."""
    scheduler._last_lr = list(rates)
