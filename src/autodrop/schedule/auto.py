"""The default policy: climb to the rate, hold it until the angle saturates, average, and ramp."""

from dataclasses import dataclass, field, replace
from statistics import fmean, linear_regression
from typing import Any

from ..config import AutoDropConfig
from .advice import advise
from .base import Advice, Decision, Gap, Measurement, Policy, RunShape, Sampling, Settings, State
from .climb import APPROACH, EXPLORE, SETTLED, Climb
from .climber import Climber
from .noise import AT_THE_BEST_RATE, degrees_at, noise_share

MEASUREMENTS_PER_RUN = 100
# Long spans see the slow directions, in which progress is made. The fast ones bounce at any rate.
SPAN = 10
OPEN_ENDED_SPAN = 5
FITTED_ANGLES = 6
LATEST_RAMP_PERCENT = 80
# Makes a span ten times the memory of momentum 0.9, which lowers the angle over shorter ones.
OPEN_ENDED_INTERVAL = 20


@dataclass
class AutoState(State):
    window: str | None = None  # why an averaging window is open
    averaged: int = 0  # snapshots in the average
    ramp_start: int | None = None
    measured: int = 0  # since the trajectory last started
    climb: Climb = field(default_factory=Climb)
    held_share: float | None = None  # the noise share over the first whole spans at the rate that is held
    is_share_late: bool = False  # an interruption put it off, and the share rises over a run at any rate


class AutoPolicy(Policy):
    state: AutoState

    def __init__(self, config: AutoDropConfig, run: RunShape) -> None:
        self._total, self._momentum, self._observes = run.total_steps, run.momentum, config.observe
        if self._total is None:
            self._span, interval = OPEN_ENDED_SPAN, max(OPEN_ENDED_INTERVAL, (run.steps_per_epoch or 0) // 10)
        else:
            self._span, interval = SPAN, max(1, round(self._total / MEASUREMENTS_PER_RUN))
        self.sampling = Sampling(span=self._span)
        self._stretches = self._total is None and config.interval is None
        settings = Settings.fill(config, interval=interval, factor=0.5, min_lr=0.0, threshold=0.0, delay=4)
        super().__init__(settings, AutoState)
        self._climber = Climber(config, run, self._span, usual_interval=interval, hold_interval=settings.interval)

    @property
    def interval(self) -> int:
        if self.state.climb.phase == APPROACH:
            return self._climber.approach_interval(self.state.climb)
        # A lower rate needs longer to settle. Spans that stayed short would see only noise, and drop again and again.
        return round(self.settings.interval / self.state.level) if self._stretches else self.settings.interval

    @property
    def ramp_start(self) -> int | None:
        return self.state.ramp_start

    @property
    def is_climbing(self) -> bool:
        return self.state.climb.phase in (APPROACH, EXPLORE)

    @property
    def needs_scatter(self) -> bool:
        return self.state.climb.is_a_rung_below_the_user and self.state.measured + 1 == 2 * self._span

    @property
    def held_rate(self) -> float:
        return self.user.rate * self.state.level * self._climbed_level()

    def begin(self, *, may_warm_up: bool) -> None:
        self.state.climb = self._climber.start(may_warm_up=may_warm_up)

    def first_snapshot(self) -> int:
        return self.state.climb.first_snapshot(self.user.warmup_steps)

    def plan(self) -> dict[str, Any]:
        return {**super().plan(), "total_steps": self._total}

    def measurements_to_first_drop(self) -> int:
        return 1 if self._total is not None else 2 * self._span + FITTED_ANGLES - 1 + self.settings.delay

    def scale(self, step: int) -> float:
        level = self.state.level * min(self.state.climb.level_at(step), self._climber.ceiling(self.user))
        start = self.state.ramp_start
        if start is None or self._total is None:
            return level
        return level * max(0, self._total - step) / max(1, self._total - start + 1)

    def averages_at(self, step: int) -> bool:
        if self._is_done(step):
            return False
        if self.state.window is not None:
            return True
        climb = self.state.climb
        if climb.phase == APPROACH and climb.level < 1:  # a ramp must not start from a rung on the way
            return False
        return self._is_past_deadline(step + self.settings.delay * self.interval)

    def must_decide_at(self, step: int) -> bool:
        return self.averages_at(step) or self._climber.must_give_up(self.state.climb, self.user, step)

    def restart(self) -> None:
        if self.state.measured:
            self._put_off_the_share()
        self._forget_the_path()

    def load_state_dict(self, saved: dict[str, Any], plan: dict[str, Any], scale: float) -> None:
        if saved["ramp_start"] is not None and self._total is None:  # the ramp has lost its end
            self.inherit(saved, scale)
        else:
            if not scale and (self._total or 0) > (plan["total_steps"] or 0):  # the run goes on after its ramp
                saved = {**saved, "ramp_start": None}
            climb = Climb() if self._observes else Climb(**saved["climb"])
            super().load_state_dict({**saved, "climb": replace(climb, shares=list(climb.shares))}, plan, scale)
        if not scale:
            self._put_off_the_share()

    def update(self, step: int, measurement: Measurement) -> Decision:
        return replace(self._decide(step, measurement), averaged=self.state.averaged)

    def advice(self) -> Advice | None:
        if self.state.climb.phase == APPROACH:
            return None
        level = self._climbed_level() * (1 if self._total is None else self.state.level)
        span_steps = self._span * self.settings.interval
        return advise(self.user.rate, level, self.state.held_share, span_steps, self._total, self.state.is_share_late)

    def gap(self) -> Gap | None:
        state = self.state
        if state.window is not None or state.ramp_start is not None:
            return None
        if self.is_climbing:
            return Gap(None, "the rate has not settled yet")
        if len(state.angles) < FITTED_ANGLES:
            missing = FITTED_ANGLES - len(state.angles) + max(0, 2 * self._span - 1 - state.measured)
            return Gap(None, f"the test needs {FITTED_ANGLES} angles over whole spans: {missing} more to measure")
        level, needed_level, slope = self._fit()
        text = (
            f"the last {FITTED_ANGLES} angles average {level:.1f}° and trend by {slope:+.2f}° each, and a saturation "
            f"needs more than {needed_level:.1f}° and at most {state.threshold:+.2f}°"
        )
        return Gap(max(needed_level - level, slope - state.threshold), text)

    def _decide(self, step: int, measurement: Measurement) -> Decision:
        state = self.state
        state.measured += 1
        spans_are_whole = state.measured >= 2 * self._span
        self._remember(measurement if spans_are_whole else Measurement(None), keep=FITTED_ANGLES)
        if self._is_done(step) or not measurement.finite:
            return Decision()
        if self.averages_at(step):
            return self._average(step)
        if self.is_climbing:
            return self._follow(self._climber.judge(state.climb, self.user, step, measurement, state.measured))
        if len(state.angles) < FITTED_ANGLES:
            return Decision()
        share = noise_share(fmean(state.angles), self._span * self.interval, self._momentum)
        if state.held_share is None:
            state.held_share = share
        if state.level == 1 and (rise := self._climber.reconsider(state.climb, self.user, step, share)):
            return self._follow(rise)
        return self._follow(self._saturation())

    def _follow(self, decision: Decision) -> Decision:
        if decision.restarts:
            self._forget_the_path()
            self.state.held_share = None
        # Averaging starts at the next measurement, so that the weights can be checked in full within its one sync.
        if decision.is_saturation:
            self.state.window = decision.reason
        return decision

    def _average(self, step: int) -> Decision:
        state = self.state
        opened = None
        if state.window is None:
            state.window = opened = (
                f"the angle did not saturate in time for a ramp from {LATEST_RAMP_PERCENT}% of the run"
            )
            state.climb.phase = state.climb.phase and SETTLED
        state.averaged += 1
        if state.averaged < self.settings.delay and not self._is_past_deadline(step + self.interval):
            return Decision("deadline" if opened else None, opened, state.averaged)

        drop = Decision("drop", state.window, state.averaged)
        if state.climb.phase == APPROACH:
            state.climb.step_back()
            drop = replace(drop, settles=True)
        elif self._total is None:
            self._drop_by_factor()
        else:
            state.ramp_start = step
            drop = replace(drop, starts_ramp=True)
        self._forget_the_path()
        return drop

    def _forget_the_path(self) -> None:
        self.state = replace(self.state, angles=[], window=None, averaged=0, measured=0)
        self.state.climb.shares = []

    def _put_off_the_share(self) -> None:
        self.state.is_share_late |= self.state.held_share is None

    def _saturation(self) -> Decision:
        level, needed_level, slope = self._fit()
        if level <= needed_level or slope > self.state.threshold:
            return Decision()
        reason = f"the angle saturated at {level:.1f}°: its last {FITTED_ANGLES} values trend by {slope:+.2f}° each"
        return Decision("saturated", reason, is_saturation=True)

    def _fit(self) -> tuple[float, float, float]:
        """The mean of the latest angles, the level that it must pass, and their slope."""
        angles = self.state.angles
        # A ramp still has most of its way to go. A drop is for good, so it waits until the weights get nowhere.
        share = 1.0 if self._total is None else AT_THE_BEST_RATE
        needed_level = degrees_at(share, self._span * self.interval, self._momentum)
        return fmean(angles), needed_level, linear_regression(range(len(angles)), angles).slope

    def _climbed_level(self) -> float:
        return min(self.state.climb.level, self._climber.ceiling(self.user))

    def _is_done(self, step: int) -> bool:
        return self._total is not None and (self.state.ramp_start is not None or step >= self._total)

    def _is_past_deadline(self, step: int) -> bool:
        return self._total is not None and 100 * step > LATEST_RAMP_PERCENT * self._total
