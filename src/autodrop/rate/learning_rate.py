"""Makes an optimizer, and the user's scheduler, follow AutoDrop's rate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..config import AutoDropConfig
from .optimizer import read_rates, write_rates
from .schedule import (
    Peak,
    bare_scheduler,
    find_peak,
    follows_a_metric,
    scheduler_stride,
    set_reported_rates,
)


@dataclass
class RateState:
    peaks: list[float]  # each group's own rate after warm-up
    scheduled: list[float]  # what the user's scheduler last asked for
    warmup_steps: int
    scheduler_warms_up: bool


class LearningRate:
    """The rate of each group is the user's own (warm-up, then the peak or the kept schedule) times a scale."""

    def __init__(
        self,
        optimizer: Any,
        scheduler: Any,
        config: AutoDropConfig,
        warn: Callable[[str, str], None],
        *,
        warmup_steps: int | None,
        total_steps: int | None,
        scheduler_steps_early: bool,
    ) -> None:
        self._optimizer = optimizer
        self._scheduler = bare_scheduler(scheduler)
        self._stride = scheduler_stride(scheduler)
        self._config = config
        self._warn = warn
        self._given_warmup = warmup_steps
        self._total_steps = total_steps
        self._scheduler_steps_early = scheduler_steps_early
        # Another controller may have stepped in already, if this one only observes.
        self._scheduler_class: Any = getattr(self._scheduler, "class_before_autodrop", type(self._scheduler))
        self._scheduler_has_stepped = False
        self._idle_steps = 0
        self._written: list[float] = []
        self._step, self._scale, self._floor = 0, 1.0, 0.0
        self.state = RateState([], [], 0, False)
        if not config.observe:
            self._check()

    def adopt(self, step: int, *, is_loaded: bool) -> None:
        """Take the user's rates and warm-up from the optimizer and scheduler, as they stand after `step` steps."""
        if self._written == read_rates(self._optimizer):  # nothing was loaded over our own rates
            write_rates(self._optimizer, self.state.scheduled)
        current = read_rates(self._optimizer)
        if self._scheduler is None:
            # A scheduler that we do not know left its peak in `initial_lr`. A loaded run must not jump back to it.
            has_warmed_up = is_loaded and max(current) > 0 and not 0 < step < (self._given_warmup or 0)
            groups = zip(self._optimizer.param_groups, self.state.peaks + current[len(self.state.peaks) :], strict=True)
            peak = Peak(0, current if has_warmed_up else [float(g.get("initial_lr", rate)) for g, rate in groups])
        elif follows_a_metric(self._scheduler):
            peak = Peak(0, current)
        else:
            limit = None if self._total_steps is None else self._total_steps - step
            with self._only_scheduled_groups():
                peak = find_peak(self._optimizer, self._advance_scheduler, self._scheduler, limit)
        found = step + peak.steps_ahead if peak.steps_ahead else 0
        follows = bool(found) and (self._given_warmup is None or self._config.keep_schedule)
        warmup_steps = found if self._given_warmup is None else self._given_warmup
        self.state = RateState(peak.rates, current[: len(peak.rates)], warmup_steps, follows)
        self.expect_outside_change()

    def attach(self) -> None:
        """Step in between the scheduler and the optimizer.

        The scheduler's class is swapped, since a method set on the instance would end up in its `state_dict`.
        """
        if self._scheduler is None or self._config.observe:
            return

        def step(scheduler: Any, *args: Any, **kwargs: Any) -> None:
            self._step_scheduler(lambda: self._scheduler_class.step(scheduler, *args, **kwargs))

        members = {
            "step": step,
            "get_last_lr": lambda _: list(self._written or self.rates()),
            "class_before_autodrop": self._scheduler_class,
        }
        self._scheduler.__class__ = type(self._scheduler_class.__name__, (self._scheduler_class,), members)

    def detach(self) -> None:
        if self._scheduler is not None and not self._config.observe:
            self._scheduler.__class__ = self._scheduler_class
            set_reported_rates(self._scheduler, self.rates())

    def set(self, step: int, scale: float, floor: float) -> None:
        """Set the rate for the optimizer step that follows `step` steps."""
        self._step, self._scale, self._floor = step, scale, floor
        self.apply()

    def apply(self) -> None:
        if self._config.observe:
            return
        for group, written in zip(self._optimizer.param_groups, self._written, strict=False):
            if not isinstance(group["lr"], Tensor) and group["lr"] != written:
                self._warn(
                    "outside change",
                    f"something else set a learning rate to {group['lr']:.3g}, and AutoDrop has overruled it. "
                    "To combine a scheduler with AutoDrop, pass it as `scheduler=` with keep_schedule=True.",
                )
        self._written = self.rates()
        write_rates(self._optimizer, self._written)

    def expect_outside_change(self) -> None:
        self._written = []

    def rates(self) -> list[float]:
        if self._config.observe:
            return read_rates(self._optimizer)
        own = self._own_rates()
        largest = max(own)
        if largest * self._scale >= self._floor:
            return [rate * self._scale for rate in own]
        return own if largest <= self._floor else [self._floor * (rate / largest) for rate in own]

    def _own_rates(self) -> list[float]:
        state = self.state
        self._meet_new_groups()
        is_warming = self._step < state.warmup_steps
        rates = list(state.peaks)
        if self._config.keep_schedule or (is_warming and state.scheduler_warms_up):
            # Groups that the scheduler does not know keep their ratio to those that it does.
            known = len(state.scheduled)
            shape = max(state.scheduled) / (max(state.peaks[:known]) or 1.0)
            rates = state.scheduled + [peak * shape for peak in state.peaks[known:]]
        if is_warming and not state.scheduler_warms_up:
            rates = [rate * (self._step / state.warmup_steps) for rate in rates]
        return rates

    def _meet_new_groups(self) -> None:
        self.state.peaks += [float(group["lr"]) for group in self._optimizer.param_groups[len(self.state.peaks) :]]

    def _step_scheduler(self, step: Callable[[], None]) -> None:
        self._meet_new_groups()
        # Many schedulers compute the next rate from the group's present one, so they must find their own there.
        write_rates(self._optimizer, self.state.scheduled)
        with self._only_scheduled_groups():
            step()
            self.state.scheduled = read_rates(self._optimizer)
        self._scheduler_has_stepped = True
        # DeepSpeed steps its scheduler before Trainer reads the rate to log, which must be the one that was used.
        if not (self._scheduler_steps_early and self._written):
            self._written = self.rates()
        write_rates(self._optimizer, self._written)

    def _advance_scheduler(self) -> None:
        for _ in range(self._stride):
            self._scheduler_class.step(self._scheduler)

    @contextmanager
    def _only_scheduled_groups(self) -> Iterator[None]:
        """torch's schedulers fail on groups that were added after them."""
        groups = self._optimizer.param_groups
        known = len(getattr(self._scheduler, "base_lrs", groups))
        added = groups[known:]
        del groups[known:]
        try:
            yield
        finally:
            groups.extend(added)

    def _check(self) -> None:
        if self._scheduler is not None:
            return
        if self._config.keep_schedule:
            raise ValueError("AutoDrop: keep_schedule=True needs the schedule to keep. Pass it as `scheduler=`.")
        if any("initial_lr" in group for group in self._optimizer.param_groups):
            self._warn(
                "unknown scheduler",
                "the optimizer seems to have a scheduler, which AutoDrop will overrule, warm-up included. "
                "Pass it as `scheduler=` to keep its warm-up, and add keep_schedule=True to keep its decay.",
            )

    def check_scheduler_moves(self) -> None:
        """Call once a step. A warm-up that nobody advances would hold the rate near zero."""
        if self._scheduler_has_stepped:
            return
        self._idle_steps += 1
        depends_on_it = self.state.scheduler_warms_up and self._given_warmup is None and not self._config.observe
        if self._idle_steps > 1 and depends_on_it and self._step < self.state.warmup_steps:
            raise RuntimeError(
                "AutoDrop follows your scheduler's warm-up, but the scheduler is not being stepped. "
                "Call scheduler.step() after each optimizer step, or give the controller `warmup_steps`."
            )
