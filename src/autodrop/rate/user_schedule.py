"""The user's own rate for each group: their scheduler's if that is kept, and otherwise the highest that it has set."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from operator import gt
from typing import Any

from ..checkpoint.schema import RateState
from ..class_names import is_a
from .optimizer import ROUNDING
from .scheduler import SchedulerInfo, rescale
from .warmup import Warmup, find_warmup


@dataclass
class _Rates:
    """As `RateState` describes them."""

    peaks: list[float] = field(default_factory=list)
    scheduled: list[float] = field(default_factory=list)
    reached: list[float] = field(default_factory=list)
    ceilings: list[float] = field(default_factory=list)
    warmup_steps: int = 0
    scheduler_warms_up: bool = False
    base_rates: list[float] | None = None


class UserSchedule:
    def __init__(
        self,
        optimizer: Any,
        scheduler: SchedulerInfo | None,
        *,
        keeps_its_decay: bool,
        warmup_steps: int | None,
        total_steps: int | None,
    ) -> None:
        self._optimizer = optimizer
        self.scheduler = scheduler
        self._keeps_its_decay = keeps_its_decay
        self._given_warmup = warmup_steps
        self.total_steps = total_steps
        self._scheduler_has_moved = False
        self._knows_the_curve = False
        self.stays_level = False
        self._idle_steps = 0
        self._rates = _Rates()

    @property
    def warmup_steps(self) -> int:
        return self._rates.warmup_steps

    @property
    def peaks(self) -> list[float]:
        """Each group's rate after the warm-up, also of those that were added since."""
        peaks = self._rates.peaks
        peaks += [float(group["lr"]) for group in self._optimizer.param_groups[len(peaks) :]]
        return peaks

    @property
    def scheduled(self) -> list[float]:
        return self._rates.scheduled

    def knows_its_peak(self) -> bool:
        """Not under a scheduler whose warm-up could not be played ahead."""
        return self._knows_the_curve and max(self.peaks) > 0

    def adopt(self, step: int, current: list[float] | None, *, is_loaded: bool) -> float:
        """Take the rates and the warm-up as they stand after `step` steps. `current` are any that were loaded.

        Returns the optimizer's rate over the scheduler's, where drops have left it below that, and otherwise 1.
        """
        known = self._rates
        scheduler = self.scheduler
        current = current or known.scheduled + known.peaks[len(known.scheduled) :]
        found = None
        if scheduler is None:
            # A scheduler that we do not know left its peak in `initial_lr`. A loaded run must not jump back to it.
            has_warmed_up = is_loaded and max(current) > 0 and not 0 < step < (self._given_warmup or 0)
            groups = zip(self._optimizer.param_groups, known.peaks + current[len(known.peaks) :], strict=True)
            peaks = current if has_warmed_up else [float(group.get("initial_lr", rate)) for group, rate in groups]
            found = Warmup(0, peaks, peaks)
        elif scheduler.metric_follower is None:
            found = self._play_ahead(scheduler, step, current)
        self._knows_the_curve = found is not None
        found = found or Warmup(0, current, current)
        self.stays_level = found.stays_level
        level = 1.0
        # The last step of a warm-up raises the rate by much less. A scheduler that does more returns to its own curve.
        if is_loaded and found.steps == 1 and 0 < max(current) < max(found.peaks) * (step - 1) / (step + 1):
            level = max(current) / max(found.peaks)
            current = found.peaks + [rate / level for rate in current[len(found.peaks) :]]
            found = Warmup(0, found.peaks, found.peaks)
        ends = step + found.steps if found.steps else 0
        follows = self._given_warmup is None or self._keeps_its_decay
        self._rates = _Rates(
            peaks=found.peaks + current[len(found.peaks) :],
            scheduled=current[: len(found.peaks)],
            reached=list(found.firsts if follows else found.peaks),
            warmup_steps=ends if self._given_warmup is None else self._given_warmup,
            scheduler_warms_up=bool(ends) and follows,
            base_rates=scheduler.base_rates() if scheduler else None,
        )
        return level

    def rates(self, step: int, *, may_rise: bool) -> list[float]:
        """For the optimizer step that follows `step` steps."""
        peaks, own = self.peaks, self._rates
        known = len(own.scheduled)
        if self._keeps_its_decay:
            rates = list(own.scheduled)
        else:
            rates = list(map(max, own.scheduled, own.reached) if self.scheduler else own.reached)
        # Groups that the scheduler does not know keep their ratio to those that it does.
        shape = max(rates) / peak if (peak := max(peaks[:known])) else 1.0
        rates += [peak * shape for peak in peaks[known:]]
        if step < own.warmup_steps and not own.scheduler_warms_up:
            rates = [rate * (step / own.warmup_steps) for rate in rates]
        if not may_rise:
            rates[: len(own.ceilings)] = map(min, rates, own.ceilings)
        return rates

    def rates_without_autodrop(self) -> list[float]:
        known = len(self.scheduled) if self.scheduler else 0
        return self.scheduled[:known] + self.peaks[known:]

    def note_ceilings(self, step: int, *, may_rise: bool, is_new_step: bool) -> None:
        if is_new_step or not self._rates.ceilings:
            self._rates.ceilings = self.rates(step, may_rise=may_rise)

    def note_step(self, step: int) -> bool:
        """Call once `step` steps are done. Returns whether a warm-up goes on past its expected end."""
        own = self._rates
        if not self._scheduler_has_moved:
            self._check_idle_scheduler(step)
            return False
        rises = any(now > most * (1 + ROUNDING) for now, most in zip(own.scheduled, own.reached, strict=True))
        own.reached = list(map(max, own.scheduled, own.reached))
        own.peaks[: len(own.reached)] = map(max, own.reached, own.peaks)
        return rises and step > own.warmup_steps + 1 and self._given_warmup is None

    def scheduled_groups(self, scheduler: SchedulerInfo) -> int:
        known = scheduler.known_groups()
        for rates in (self._rates.scheduled, self._rates.reached):
            rates += self.peaks[len(rates) : known]
        return known

    def note_scheduled(self, index: int, rate: float, *, has_trained: bool) -> None:
        own = self._rates
        if not (self._scheduler_has_moved or self._knows_the_curve or has_trained):
            own.reached = [0.0] * len(own.reached)  # the optimizer's first rates were only placeholders
        own.scheduled[index] = rate
        self._scheduler_has_moved = True

    def change_peak(self, rate: float, step: int) -> bool:
        """As if the user had given this rate. Returns false, and changes nothing, if the scheduler cannot be told."""
        peak = max(self.peaks)

        def convert(value: Any) -> Any:
            return rate * (value / peak)  # so that the largest group gets exactly `rate`

        if self.scheduler is None:
            rescale([], self._optimizer, convert)
        elif not self._rescale(self.scheduler, convert, step):
            return False
        own = self._rates
        for rates in (own.peaks, own.scheduled, own.reached, own.ceilings):
            rates[:] = map(convert, rates)
        own.base_rates = self.scheduler.base_rates() if self.scheduler else None
        return True

    def follow_base_rates(self) -> float | None:
        """A scheduler that was not restored has the rate that the user gives now. Returns the peak before, if so."""
        own, scheduler = self._rates, self.scheduler
        assert scheduler is not None
        bases, before, peak = scheduler.base_rates(), own.base_rates, max(own.peaks)
        own.base_rates = bases
        if before is None and is_a(scheduler.scheduler, "LambdaLR") and scheduler.scheduler.last_epoch == 0:
            before = own.peaks  # older formats have no base rates
        ratios = [new / old if old else 1.0 for new, old in zip(bases or (), before or (), strict=False)]
        if all(math.isclose(ratio, 1, rel_tol=ROUNDING) for ratio in ratios):
            return None
        for rates in (own.peaks, own.scheduled, own.reached, own.ceilings):
            rates[: len(ratios)] = [rate * ratio for rate, ratio in zip(rates, ratios, strict=False)]
        return peak

    def state(self) -> dict[str, Any]:
        return {**asdict(self._rates), "peaks": list(self.peaks)}

    def load(self, state: RateState) -> None:
        self._rates = _Rates(
            peaks=list(state["peaks"]),
            scheduled=list(state["scheduled"]),
            reached=list(state["reached"]),
            ceilings=list(state["ceilings"]),
            warmup_steps=state["warmup_steps"],
            scheduler_warms_up=state["scheduler_warms_up"],
            base_rates=state["base_rates"],
        )
        # Where the controller steps first, the scheduler has risen once more since.
        self._scheduler_has_moved |= any(map(gt, state["scheduled"], state["reached"]))

    def _play_ahead(self, scheduler: SchedulerInfo, step: int, rates: list[float]) -> Warmup | None:
        limit = None if self.total_steps is None else self.total_steps - step
        return find_warmup(scheduler, self._optimizer, rates[: scheduler.known_groups()], limit)

    def _rescale(self, scheduler: SchedulerInfo, convert: Callable[[Any], Any], step: int) -> bool:
        """A subclass may keep a rate under a name of its own, so its curve is played ahead before and after."""
        if scheduler.base_rates() is None:  # DeepSpeed's are made anew from the config at each resume
            return False
        before = self._play_ahead(scheduler, step, self.scheduled)
        undo = rescale(scheduler.parts, self._optimizer, convert)
        after = self._play_ahead(scheduler, step, list(map(convert, self.scheduled)))
        if before and after and before.steps == after.steps:
            pairs = zip(before.peaks, after.peaks, strict=True)
            if all(math.isclose(convert(old), new, rel_tol=ROUNDING) for old, new in pairs):
                return True
        undo()
        return False

    def _check_idle_scheduler(self, step: int) -> None:
        """A warm-up that nobody advances would hold the rate near zero."""
        self._idle_steps += 1
        depends_on_it = self._rates.scheduler_warms_up and self._given_warmup is None
        if self._idle_steps > 1 and depends_on_it and step <= self.warmup_steps:
            name = self.scheduler.name if self.scheduler else "the scheduler"
            raise RuntimeError(
                f"AutoDrop follows your scheduler's warm-up, but {name} is not being stepped. "
                "Call scheduler.step() after each optimizer step, or give the controller `warmup_steps`."
            )
