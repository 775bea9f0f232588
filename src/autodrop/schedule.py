"""What AutoDrop needs to know of the user's own optimizer and scheduler."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .kinds import is_a

# A schedule that has been flat for this long is taken to have no warm-up ahead.
_LONGEST_PLATEAU = 10_000


@dataclass(frozen=True)
class Peak:
    steps_ahead: int
    rates: list[float]


def bare_optimizer(optimizer: Any) -> Any:
    while is_a(optimizer, "AcceleratedOptimizer"):
        optimizer = optimizer.optimizer
    return optimizer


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


def prepared_scheduler(accelerator: Any, optimizer: Any) -> Any:
    """The scheduler that was prepared for `optimizer`, if any. Reads Accelerate's private `_schedulers`."""
    for scheduler in accelerator._schedulers:
        if bare_optimizer(bare_scheduler(scheduler).optimizer).param_groups is optimizer.param_groups:
            return scheduler
    return None


def is_prepared(accelerator: Any, optimizer: Any) -> bool:
    """Reads Accelerate's private `_optimizers`."""
    return accelerator is not None and any(bare_optimizer(known) is optimizer for known in accelerator._optimizers)


def refuse_rivals(optimizer: Any, scheduler: Any) -> None:
    """Raise if something else controls the rate, or if there is no rate for AutoDrop to set."""
    inner = optimizer
    while inner is not None:
        name = type(inner).__name__
        if "schedulefree" in name.lower():
            raise _rival(f"the schedule-free optimizer {name}")
        if name == "LayerWiseDummyOptimizer":
            raise ValueError(
                "AutoDrop does not support layer-wise optimizers (optim='..._layerwise'): "
                "their rates are set by schedulers out of its reach. Use the variant without '_layerwise'."
            )
        inner = getattr(inner, "optimizer", None)
    if follows_a_metric(scheduler):
        option = "greedy" if is_a(scheduler, "GreedyLR") else "reduce_lr_on_plateau"
        raise _rival(f"{type(scheduler).__name__} ({option})")
    if any(group.get("lr") is None or group.get("relative_step") for group in optimizer.param_groups):
        raise _rival(f"{type(optimizer).__name__}, which computes its own rate (lr=None),")


def read_momentum(optimizer: Any) -> float:
    """SGD's momentum or Adam's first beta. The groups' own would differ on resume if a scheduler cycles them."""
    while not getattr(optimizer, "defaults", None) and hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    defaults = getattr(optimizer, "defaults", None) or {}
    momentum = float(defaults.get("momentum") or defaults.get("beta1") or (defaults.get("betas") or [0.0])[0])
    return momentum if 0 < momentum < 1 else 0.0


def follows_a_metric(scheduler: Any) -> bool:
    return is_a(scheduler, "ReduceLROnPlateau") or is_a(scheduler, "GreedyLR")


def read_rates(optimizer: Any) -> list[float]:
    return [float(group.get("lr") or 0.0) for group in optimizer.param_groups]


def write_rates(optimizer: Any, rates: list[float]) -> None:
    for group, rate in zip(optimizer.param_groups, rates, strict=False):
        if isinstance(group["lr"], Tensor):
            group["lr"].fill_(rate)  # a captured or compiled step holds on to this tensor
        else:
            group["lr"] = rate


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


def _rival(name: str) -> ValueError:
    return ValueError(f"AutoDrop and {name} would both control the learning rate. Remove one, or set observe=True.")
