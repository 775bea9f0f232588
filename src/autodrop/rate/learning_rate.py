"""Sets the optimizer's rates: the user's own, times one scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from torch import Tensor

from ..checkpoint.schema import RatePart, RateState, RunState
from ..config import AutoDropConfig
from .optimizer import ROUNDING, OptimizerInfo, read_rates, write_rates
from .optimizer_view import OptimizerView
from .scheduler import SchedulerInfo
from .user_schedule import UserSchedule

_MOST_NAMED_RATES = 4  # a decay by layer has dozens


@dataclass(frozen=True)
class Groups:
    """The ratios of the groups' rates."""

    shares: tuple[float, ...]  # the distinct ones of the largest rate, from the lowest

    def name(self, rate: float) -> str:
        """Each group's rate in words, where the largest has `rate`."""
        *lower, highest = (f"{rate * share:.3g}" for share in self.shares or (1.0,))
        if len(lower) >= _MOST_NAMED_RATES:
            return f"{lower[0]} to {highest}"
        return f"{', '.join(lower)} and {highest}" if lower else highest


def refuse_rivals(optimizer: OptimizerInfo, scheduler: SchedulerInfo | None, config: AutoDropConfig) -> None:
    if config.observe:
        return
    optimizer.refuse_if_rival()
    if scheduler is not None:
        scheduler.refuse_if_out_of_reach()
    elif config.keep_schedule:
        raise ValueError("AutoDrop: keep_schedule=True needs the schedule to keep. Pass it as `scheduler=`.")


class LearningRate:
    def __init__(
        self,
        optimizer: Any,
        user: UserSchedule,
        config: AutoDropConfig,
        warn: Callable[[str, str], None],
        *,
        scheduler_steps_early: bool,
    ) -> None:
        self._optimizer = optimizer
        self.user = user
        self._scheduler = user.scheduler
        self._config = config
        self._warn = warn
        self._scheduler_steps_early = scheduler_steps_early
        self._is_attached = False
        self._has_trained = False
        self._may_rise = True
        self._written: list[float] = []
        self._planned: list[float] = []  # for the step that is under way; the scheduler may have moved on since
        self._step = 0
        self._scale = 1.0
        self._floor = 0.0
        self._rate_when_saved: float | None = None
        self._floor_share = self._scheduler.floor_share() if self._scheduler and config.policy == "auto" else 0.0
        self._had_a_scheduler = any("initial_lr" in group for group in optimizer.param_groups)
        self.adopt(0, is_loaded=False)
        self._given_rates = list(user.peaks)

    def peak(self) -> float:
        """The run's rate after the warm-up and before any drop, for the group with the largest."""
        return max(self.user.peaks) * self._capped_factor()

    def groups(self) -> Groups:
        peaks = self.user.peaks
        return Groups(tuple(sorted({peak / max(peaks) for peak in peaks if peak})))

    def rates(self) -> list[float]:
        if self._config.observe:
            return read_rates(self._optimizer)
        return self._scaled(self.user.rates(self._step, may_rise=self._may_rise), self._scale)

    def largest(self) -> float:
        return max(self.rates())

    def uncapped_peak(self) -> float:
        return max(self.user.peaks) * self._factor

    def exceeds_max_lr(self) -> bool:
        return self._config.max_lr is not None and self._config.max_lr < self.uncapped_peak() * (1 - ROUNDING)

    def refuse_if_above_max_lr(self) -> None:
        if self.exceeds_max_lr():
            raise ValueError(
                f"AutoDrop: max_lr={self._config.max_lr:g} is below your learning rate, {self.uncapped_peak():g}. It "
                "is how far the rate may rise above yours: raise it, or leave it out and lower the learning rate."
            )

    def adopt(self, step: int, *, is_loaded: bool) -> float:
        """Take the user's rates from the optimizer and the scheduler. Returns what drops have left of those."""
        current = read_rates(self._optimizer)
        level = self.user.adopt(step, None if current == self._written else current, is_loaded=is_loaded)
        self._factor = 1.0
        self.expect_outside_change()
        return level

    def change_peak(self, rate: float) -> None:
        """Make `rate` the scheduler's own, so that it stays with a checkpoint. Failing that, multiply by a factor."""
        peak = max(self.user.peaks)
        self._factor = 1.0 if rate == peak or self.user.change_peak(rate, self._step) else rate / peak
        self.expect_outside_change()
        self.apply()
        if self._is_attached and self._scheduler is not None:
            self._scheduler.report(self._written)

    def attach(self) -> None:
        self._is_attached = not self._config.observe
        if self._is_attached and self._scheduler is None and self._had_a_scheduler:
            self._warn(
                "unknown scheduler",
                "the optimizer seems to have a scheduler, which AutoDrop will overrule, warm-up included. "
                "Pass it as `scheduler=` to keep its warm-up, and add keep_schedule=True to keep its decay.",
            )
        if self._is_attached and self._scheduler is not None:
            for part, name, optimizer in self._scheduler.references():
                setattr(part, name, OptimizerView(optimizer, self))

    def refuse_a_later_scheduler(self) -> None:
        """Call ahead of the first step, while nothing is lost. One that starts at the full rate has no warm-up."""
        is_unknown = self._is_attached and self._scheduler is None and not self._had_a_scheduler
        warms_up = (group["lr"] < group.get("initial_lr", 0) for group in self._optimizer.param_groups)
        if is_unknown and any(warms_up) and read_rates(self._optimizer) != self._written:
            raise RuntimeError(
                "AutoDrop would overrule the warm-up of a scheduler that was made after the controller. "
                "Make the scheduler first, and pass it as `scheduler=`."
            )

    def detach(self, level: float) -> None:
        """Leave the user's rates times the drops. A warm-up or ramp of AutoDrop's ends with it."""
        if not self._is_attached:
            return
        self._is_attached = False
        rates = self._scaled(self.user.rates_without_autodrop(), level)
        # A rate that the user has set since, or that was never ours, stays.
        triples = zip(rates, read_rates(self._optimizer), self._written, strict=False)
        rates = [rate if math.isclose(now, written, rel_tol=ROUNDING) else now for rate, now, written in triples]
        write_rates(self._optimizer, rates)
        if self._scheduler is not None:
            self._scheduler.give_back_optimizer()
            self._scheduler.report(read_rates(self._optimizer))

    def note_step(self, step: int) -> bool:
        """Call once `step` steps are done, ahead of `set`. Returns whether a warm-up goes on past its expected end."""
        if not self._is_attached:
            return False
        if 0.0 in self._planned and self.user.warmup_steps + 1 < step <= (self.user.total_steps or step):
            self._warn("zero", f"step {step}: parameter group {self._planned.index(0.0)} trains at the rate zero.")
        return self.user.note_step(step) and self._may_rise

    def set(self, step: int, scale: float, floor: float, *, may_rise: bool) -> None:
        """Set the rate for the optimizer step that follows `step` steps. A warm-up ends where it may not rise."""
        self.user.note_ceilings(step, may_rise=may_rise, is_new_step=step != self._step)
        self._step = step
        self._scale = scale
        self._floor = max(floor, self._floor_share * self.peak()) if self._floor_share else floor
        self._may_rise = may_rise
        self.apply()
        self._planned = self._written

    def begin_step(self) -> float:
        """Returns the step's largest rate."""
        self._has_trained = True
        self.apply()
        return max(self._written) if self._is_attached else self.largest()

    def apply(self) -> None:
        if not self._is_attached:
            return
        rates = self.rates()
        for group, written, rate in zip(self._optimizer.param_groups, self._written, rates, strict=False):
            if not isinstance(group["lr"], Tensor) and group["lr"] not in (written, rate):
                self._warn(
                    "outside change",
                    f"something else set a learning rate to {group['lr']:.3g}, and AutoDrop has overruled it with "
                    f"{rate:.3g}. To combine a scheduler with AutoDrop, pass it as `scheduler=`, "
                    "with keep_schedule=True.",
                )
        self._written = rates
        write_rates(self._optimizer, rates)
        if self._scheduler is not None and (self._step or rates != self.user.scheduled):
            self._scheduler.report(rates)

    def refuse_if_frozen_in_a_graph(self) -> None:
        if self._is_attached and not all(isinstance(group["lr"], Tensor) for group in self._optimizer.param_groups):
            raise RuntimeError(
                "AutoDrop cannot change the rate: a CUDA graph has captured the optimizer's step, and a float rate "
                "with it. Give the optimizer its rate as a tensor, as in lr=torch.tensor(1e-3, device='cuda')."
            )

    def expect_outside_change(self) -> None:
        self._written = []

    def follow_other_learning_rate(self, rejected: float | None) -> None:
        """Call once all is loaded. A scheduler that was not restored has the user's new rate, as without AutoDrop.

        But the rate that they gave at first, and that was `rejected`, is no new one.
        """
        if not self._is_attached:
            return
        if self._scheduler is None:
            if not _is_close(max(self._given_rates), rejected):
                self._obey_a_new_rate()
        elif (before := self.user.follow_base_rates()) is not None:
            now = max(self.user.peaks)
            if not _is_close(now, rejected):
                self._warn("other rate", f"the learning rate is {now:.3g}; the checkpoint had {before:.3g}.")
            self.change_peak(before * self._factor if _is_close(now, rejected) else now)

    def state(self) -> RatePart:
        return {"rate": cast(RateState, {**self.user.state(), "factor": self._factor, "largest": self.largest()})}

    def load(self, state: RunState) -> None:
        self._step = state["steps"]
        self._factor = state["rate"]["factor"]
        self._rate_when_saved = state["rate"]["largest"]
        self.user.load(state["rate"])
        self.expect_outside_change()

    # What the scheduler sees of the optimizer

    def scheduled_groups(self) -> int | None:
        return self.user.scheduled_groups(self._scheduler) if self._is_attached and self._scheduler else None

    def read_scheduled(self, index: int) -> float:
        return self.user.scheduled[index]

    def write_scheduled(self, index: int, rate: float) -> None:
        self.user.note_scheduled(index, rate, has_trained=bool(self._step or self._has_trained))
        # DeepSpeed steps its scheduler before Trainer reads the rate to log, which must be the one that was used.
        if index == len(self.user.scheduled) - 1 and not self._scheduler_steps_early:
            self.apply()

    def _capped_factor(self) -> float:
        """A resume may bring back a rate above `max_lr`."""
        if self._config.max_lr is None or not self.exceeds_max_lr():
            return self._factor
        return math.nextafter(self._config.max_lr / max(self.user.peaks), 0)

    def _scaled(self, own: list[float], scale: float) -> list[float]:
        scale *= self._capped_factor()
        largest = max(own)
        if largest * scale >= self._floor:
            return [rate * scale for rate in own]
        return own if largest <= self._floor else [self._floor * (rate / largest) for rate in own]

    def _obey_a_new_rate(self) -> None:
        """An optimizer that was loaded before the controller was made has the rate at which the run stood."""
        given, peak = max(self._given_rates), self.uncapped_peak()
        if not given or any(_is_close(given, rate) for rate in (peak, self.largest(), self._rate_when_saved)):
            return
        if self._rate_when_saved is None:
            self._warn("other rate", f"the checkpoint's learning rate, {peak:.3g}, holds, and not yours, {given:.3g}.")
        else:
            self._warn("other rate", f"the learning rate is {given:.3g}; the checkpoint had {peak:.3g}.")
            self.change_peak(given)


def _is_close(rate: float, other: float | None) -> bool:
    return other is not None and math.isclose(rate, other, rel_tol=ROUNDING)
