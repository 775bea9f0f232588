"""Sets the optimizer's rates: the user's own, times AutoDrop's scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..checkpoint.schema import RateState
from ..class_names import is_a
from ..config import AutoDropConfig
from ..schedule.values import ROUNDING, UserRate
from .optimizer import OptimizerInfo, read_rates, write_rates
from .optimizer_view import OptimizerView
from .scheduler import SchedulerInfo
from .warmup import Warmup, find_warmup


@dataclass
class _UserRates:
    """As `RateState` describes them."""

    peaks: list[float] = field(default_factory=list)
    scheduled: list[float] = field(default_factory=list)
    reached: list[float] = field(default_factory=list)
    ceilings: list[float] = field(default_factory=list)
    warmup_steps: int = 0
    scheduler_warms_up: bool = False
    base_rates: list[float] | None = None


def refuse_rivals(optimizer: OptimizerInfo, scheduler: SchedulerInfo | None, config: AutoDropConfig) -> None:
    if config.observe:
        return
    optimizer.refuse_if_rival()
    if scheduler is not None:
        scheduler.refuse_if_out_of_reach()
    elif config.keep_schedule:
        raise ValueError("AutoDrop: keep_schedule=True needs the schedule to keep. Pass it as `scheduler=`.")


class LearningRate:
    """A group's own rate is the scheduler's if that is kept, and otherwise the highest that the scheduler has set."""

    def __init__(
        self,
        optimizer: Any,
        scheduler: SchedulerInfo | None,
        config: AutoDropConfig,
        warn: Callable[[str, str], None],
        *,
        warmup_steps: int | None,
        total_steps: int | None,
        scheduler_steps_early: bool,
    ) -> None:
        self._optimizer = optimizer
        self._scheduler = scheduler
        self._config = config
        self._warn = warn
        self._given_warmup = warmup_steps
        self._total_steps = total_steps
        self._scheduler_steps_early = scheduler_steps_early
        self._is_attached = False
        self._scheduler_has_moved = False
        self._knows_the_curve = False
        self._has_trained = False
        self._may_rise = True
        self._is_from_peaks = False
        self._idle_steps = 0
        self._written: list[float] = []
        self._planned: list[float] = []  # for the step that is under way; the scheduler may have moved on since
        self._step = 0
        self._scale = 1.0
        self._floor = 0.0
        self._user = _UserRates()
        self.adopt(0, is_loaded=False)
        self._given_rates = list(self._user.peaks)

    def exceeds_max_lr(self) -> bool:
        return self._config.max_lr is not None and self._config.max_lr < self.peak() * (1 - ROUNDING)

    def refuse_if_above_max_lr(self) -> None:
        if self.exceeds_max_lr():
            raise ValueError(
                f"AutoDrop: max_lr={self._config.max_lr:g} is below your learning rate, {self.peak():g}. It is how "
                "far the rate may climb past yours: raise it, or leave it out and lower the learning rate."
            )

    def adopt(self, step: int, *, is_loaded: bool) -> float:
        """Take the user's rates and warm-up from the optimizer and scheduler, as they stand after `step` steps.

        Returns the optimizer's rate over the scheduler's, where drops have left it below that, and otherwise 1.
        """
        user = self._user
        scheduler = self._scheduler
        current = read_rates(self._optimizer)
        if current == self._written:  # nothing was loaded over our own rates
            current = user.scheduled + user.peaks[len(user.scheduled) :]
        found = None
        if scheduler is None:
            # A scheduler that we do not know left its peak in `initial_lr`. A loaded run must not jump back to it.
            has_warmed_up = is_loaded and max(current) > 0 and not 0 < step < (self._given_warmup or 0)
            groups = zip(self._optimizer.param_groups, user.peaks + current[len(user.peaks) :], strict=True)
            peaks = current if has_warmed_up else [float(group.get("initial_lr", rate)) for group, rate in groups]
            found = Warmup(0, peaks, peaks)
        elif scheduler.metric_follower is None:
            limit = None if self._total_steps is None else self._total_steps - step
            found = find_warmup(scheduler, self._optimizer, current[: scheduler.known_groups()], limit)
        self._knows_the_curve = found is not None
        found = found or Warmup(0, current, current)
        level = 1.0
        # The last step of a warm-up raises the rate by much less. A scheduler that does more returns to its own curve.
        if is_loaded and found.steps == 1 and 0 < max(current) < max(found.peaks) * (step - 1) / (step + 1):
            level = max(current) / max(found.peaks)
            current = found.peaks + [rate / level for rate in current[len(found.peaks) :]]
            found = Warmup(0, found.peaks, found.peaks)
        ends = step + found.steps if found.steps else 0
        follows = self._given_warmup is None or self._config.keep_schedule
        self._user = _UserRates(
            peaks=found.peaks + current[len(found.peaks) :],
            scheduled=current[: len(found.peaks)],
            reached=list(found.firsts if follows else found.peaks),
            warmup_steps=ends if self._given_warmup is None else self._given_warmup,
            scheduler_warms_up=bool(ends) and follows,
            base_rates=scheduler.base_rates() if scheduler else None,
        )
        self.expect_outside_change()
        return level

    def attach(self) -> None:
        self._is_attached = not self._config.observe
        has_scheduler = any("initial_lr" in group for group in self._optimizer.param_groups)
        if self._is_attached and self._scheduler is None and has_scheduler:
            self._warn(
                "unknown scheduler",
                "the optimizer seems to have a scheduler, which AutoDrop will overrule, warm-up included. "
                "Pass it as `scheduler=` to keep its warm-up, and add keep_schedule=True to keep its decay.",
            )
        if self._is_attached and self._scheduler is not None:
            for part, name, optimizer in self._scheduler.references():
                setattr(part, name, OptimizerView(optimizer, self))

    def detach(self, level: float) -> None:
        """Leave the user's own rates times the drops. A warm-up, climb or ramp of AutoDrop's ends with it."""
        if not self._is_attached:
            return
        self._is_attached = False
        self._meet_new_groups()
        user = self._user
        known = len(self._user.scheduled) if self._scheduler else 0
        rates = self._scaled(user.scheduled[:known] + user.peaks[known:], level)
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
        user = self._user
        is_late = step > self._user.warmup_steps + 1
        if is_late and 0.0 in self._planned and not self._is_from_peaks and step <= (self._total_steps or step):
            self._warn("zero", f"step {step}: parameter group {self._planned.index(0.0)} trains at the rate zero.")
        if not self._scheduler_has_moved:
            self._check_idle_scheduler(step)
            return False
        rises = any(now > most * (1 + ROUNDING) for now, most in zip(user.scheduled, user.reached, strict=True))
        user.reached = list(map(max, user.scheduled, user.reached))
        user.peaks[: len(user.reached)] = map(max, user.reached, user.peaks)
        return rises and is_late and self._given_warmup is None and self._may_rise

    def set(self, step: int, scale: float, floor: float, *, may_rise: bool, from_peaks: bool) -> None:
        """Set the rate for the optimizer step that follows `step` steps. A warm-up ends where it may not rise.

        `from_peaks` passes over the user's warm-up and schedule, as the search does.
        """
        is_new_step = step != self._step
        self._step = step
        self._scale = scale
        self._floor = floor
        self._may_rise = may_rise
        self._is_from_peaks = from_peaks
        if is_new_step or not self._user.ceilings:
            self._user.ceilings = self._own_rates()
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
        if self._scheduler is not None and (self._step or rates != self._user.scheduled):
            self._scheduler.report(rates)

    def refuse_if_frozen_in_a_graph(self) -> None:
        if self._is_attached and not all(isinstance(group["lr"], Tensor) for group in self._optimizer.param_groups):
            raise RuntimeError(
                "AutoDrop cannot change the rate: a CUDA graph has captured the optimizer's step, and a float rate "
                "with it. Give the optimizer its rate as a tensor, as in lr=torch.tensor(1e-3, device='cuda')."
            )

    def expect_outside_change(self) -> None:
        self._written = []

    def follow_other_learning_rate(self) -> None:
        """Call once all is loaded. A scheduler that was not restored has the user's new rate, as without AutoDrop."""
        user = self._user
        scheduler = self._scheduler
        if not self._is_attached:
            return
        if scheduler is None:
            for given, peak, now in zip(self._given_rates, user.peaks, self.rates(), strict=False):
                if not any(math.isclose(given, rate, rel_tol=ROUNDING) for rate in (peak, now)):
                    self._warn(
                        "other rate",
                        f"the checkpoint's learning rate, {peak:.3g}, holds, and not the optimizer's {given:.3g}. "
                        "To go on at another rate, load the model without AutoDrop's state.",
                    )
            return
        bases = scheduler.base_rates()
        before = user.base_rates
        if before is None and is_a(scheduler.scheduler, "LambdaLR") and scheduler.scheduler.last_epoch == 0:
            before = user.peaks  # older formats have no base rates
        ratios = [new / old if old else 1.0 for new, old in zip(bases or (), before or (), strict=False)]
        if bases and before and not all(math.isclose(ratio, 1, rel_tol=ROUNDING) for ratio in ratios):
            self._warn("other rate", f"the learning rate is {max(bases):.3g}; the checkpoint had {max(before):.3g}.")
            for rates in (user.peaks, user.scheduled, user.reached, user.ceilings):
                rates[: len(ratios)] = [rate * ratio for rate, ratio in zip(rates, ratios, strict=False)]
            self.expect_outside_change()
            self.apply()
        user.base_rates = bases

    def rates(self) -> list[float]:
        if self._config.observe:
            return read_rates(self._optimizer)
        own = self._own_rates()
        return self._scaled(self._user.peaks if self._is_from_peaks else own, self._scale)

    def largest(self) -> float:
        return max(self.rates())

    @property
    def warmup_steps(self) -> int:
        return self._user.warmup_steps

    def state(self) -> RateState:
        self._meet_new_groups()
        user = self._user
        return {
            "peaks": list(user.peaks),
            "scheduled": list(user.scheduled),
            "reached": list(user.reached),
            "ceilings": list(user.ceilings),
            "warmup_steps": user.warmup_steps,
            "scheduler_warms_up": user.scheduler_warms_up,
            "base_rates": user.base_rates,
        }

    def load(self, state: RateState, step: int) -> None:
        self._step = step
        self._user = _UserRates(
            peaks=list(state["peaks"]),
            scheduled=list(state["scheduled"]),
            reached=list(state["reached"]),
            ceilings=list(state["ceilings"]),
            warmup_steps=state["warmup_steps"],
            scheduler_warms_up=state["scheduler_warms_up"],
            base_rates=state["base_rates"],
        )
        self.expect_outside_change()

    def may_warm_up(self) -> bool:
        return self._user.warmup_steps > 0 or (self._scheduler is not None and not self._knows_the_curve)

    def knows_its_peak(self) -> bool:
        """Not under a scheduler whose warm-up could not be played ahead."""
        scheduler = self._scheduler
        is_foreseen = self._knows_the_curve or scheduler is None or scheduler.metric_follower is not None
        return is_foreseen and self.peak() > 0

    def user_rate(self) -> UserRate:
        return UserRate(self.peak(), self.warmup_steps, tuple(sorted(set(filter(None, self._user.peaks)))))

    def peak(self) -> float:
        """The user's rate after the warm-up, for the group with the largest."""
        self._meet_new_groups()
        return max(self._user.peaks)

    def scheduled_groups(self) -> int | None:
        if not self._is_attached or self._scheduler is None:
            return None
        self._meet_new_groups()
        user = self._user
        known = self._scheduler.known_groups()
        for rates in (user.scheduled, user.reached):
            rates += user.peaks[len(rates) : known]
        return known

    def read_scheduled(self, index: int) -> float:
        return self._user.scheduled[index]

    def write_scheduled(self, index: int, rate: float) -> None:
        user = self._user
        if not (self._scheduler_has_moved or self._knows_the_curve or self._step or self._has_trained):
            user.reached = [0.0] * len(user.reached)  # the optimizer's first rates were only placeholders
        user.scheduled[index] = rate
        self._scheduler_has_moved = True
        # DeepSpeed steps its scheduler before Trainer reads the rate to log, which must be the one that was used.
        if index == len(user.scheduled) - 1 and not self._scheduler_steps_early:
            self.apply()

    def _own_rates(self) -> list[float]:
        self._meet_new_groups()
        user = self._user
        known = len(self._user.scheduled)
        if self._config.keep_schedule:
            rates = list(user.scheduled)
        else:
            rates = list(map(max, user.scheduled, user.reached) if self._scheduler else user.reached)
        # Groups that the scheduler does not know keep their ratio to those that it does.
        shape = max(rates) / peak if (peak := max(user.peaks[:known])) else 1.0
        rates += [peak * shape for peak in user.peaks[known:]]
        if self._step < user.warmup_steps and not user.scheduler_warms_up:
            rates = [rate * (self._step / user.warmup_steps) for rate in rates]
        if not self._may_rise:
            rates[: len(user.ceilings)] = map(min, rates, user.ceilings)
        return rates

    def _scaled(self, own: list[float], scale: float) -> list[float]:
        largest = max(own)
        if largest * scale >= self._floor:
            return [rate * scale for rate in own]
        return own if largest <= self._floor else [self._floor * (rate / largest) for rate in own]

    def _meet_new_groups(self) -> None:
        self._user.peaks += [float(group["lr"]) for group in self._optimizer.param_groups[len(self._user.peaks) :]]

    def _check_idle_scheduler(self, step: int) -> None:
        """A warm-up that nobody advances would hold the rate near zero."""
        self._idle_steps += 1
        depends_on_it = self._user.scheduler_warms_up and self._given_warmup is None
        if self._idle_steps > 1 and depends_on_it and step <= self._user.warmup_steps:
            name = self._scheduler.name if self._scheduler else "the scheduler"
            raise RuntimeError(
                f"AutoDrop follows your scheduler's warm-up, but {name} is not being stepped. "
                "Call scheduler.step() after each optimizer step, or give the controller `warmup_steps`."
            )
