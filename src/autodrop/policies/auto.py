"""The default policy: take back a start at far too high a rate, hold the rate until the angle saturates, and ramp."""

import math
from dataclasses import dataclass, replace
from statistics import fmean, linear_regression
from typing import Any

from ..config import AutoDropConfig
from . import early_drop
from .base import Decision, Gap, Measurement, Policy, Probe, Run, Settings, State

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
    averaged: int = 0  # snapshots in the average; the copy for an early drop counts as one
    ramp_start: int | None = None
    measured: int = 0  # since the trajectory last started
    early_drop_from: int | None = None  # while the start of the run may be taken back, the first step for that


class AutoPolicy(Policy):
    state: AutoState

    def __init__(self, config: AutoDropConfig, run: Run) -> None:
        self._total, self._momentum = run.total_steps, run.momentum
        if self._total is None:
            self._span, interval = OPEN_ENDED_SPAN, max(OPEN_ENDED_INTERVAL, (run.steps_per_epoch or 0) // 10)
        else:
            self._span, interval = SPAN, max(1, round(self._total / MEASUREMENTS_PER_RUN))
        self.probe = Probe(span=self._span)
        self._may_drop_early = config.early_drop
        self._stretches = self._total is None and config.interval is None
        settings = Settings.fill(config, interval=interval, factor=0.5, min_lr=0.0, threshold=0.0, delay=4)
        super().__init__(settings, AutoState)

    @property
    def interval(self) -> int:
        # A lower rate needs longer to settle. Spans that stayed short would see only noise, and drop again and again.
        return round(self.settings.interval / self.state.level) if self._stretches else self.settings.interval

    @property
    def ramp_start(self) -> int | None:
        return self.state.ramp_start

    def begin(self, warmup_steps: int) -> bool:
        self.state.early_drop_from = early_drop.first_verdict(warmup_steps) if self._may_drop_early else None
        return self.state.early_drop_from is not None

    def plan(self) -> dict[str, Any]:
        return {**super().plan(), "total_steps": self._total}

    def measurements_to_first_drop(self) -> int:
        return 1 if self._total is not None else 2 * self._span + FITTED_ANGLES - 1 + self.settings.delay

    def scale(self, step: int) -> float:
        start = self.state.ramp_start
        if start is None or self._total is None:
            return self.state.level
        return self.state.level * max(0, self._total - step) / max(1, self._total - start + 1)

    def averages_at(self, step: int) -> bool:
        if self._is_done(step):
            return False
        return self.state.window is not None or self._is_past_deadline(step + self.settings.delay * self.interval)

    def holds_unchecked_average(self, step: int) -> bool:
        return bool(self.state.averaged) and not self.averages_at(step)

    def restart(self) -> None:
        self.state = AutoState(self.state.threshold, self.state.level, ramp_start=self.state.ramp_start)

    def load_state_dict(self, saved: dict[str, Any], plan: dict[str, Any], scale: float) -> None:
        if saved["ramp_start"] is not None and self._total is None:  # the ramp has lost its end
            self.inherit(saved, scale)
        else:
            super().load_state_dict(saved, plan, scale)

    def update(self, step: int, measurement: Measurement) -> Decision:
        return replace(self._decide(step, measurement), averaged=self.state.averaged)

    def _decide(self, step: int, measurement: Measurement) -> Decision:
        state = self.state
        state.measured += 1
        spans_are_whole = state.measured >= 2 * self._span
        self._remember(measurement if spans_are_whole else Measurement(None), keep=FITTED_ANGLES)
        if state.early_drop_from is not None:
            is_over = spans_are_whole or step > early_drop.LAST_STEP or self.averages_at(step) or self._is_done(step)
            if measurement.finite and self._may_drop_early and not is_over:
                return self._judge_start(step, measurement, state.early_drop_from)
            state.early_drop_from, state.averaged = None, 0
        if self._is_done(step) or not measurement.finite:
            return Decision()
        if self.averages_at(step):
            return self._average(step)
        # Averaging starts at the next measurement, so that the weights can be checked in full within its one sync.
        state.window = self._saturation()
        return Decision("saturated" if state.window else None, state.window, is_saturation=bool(state.window))

    def gap(self) -> Gap | None:
        state = self.state
        if state.window is not None or state.ramp_start is not None:
            return None
        if len(state.angles) < FITTED_ANGLES:
            missing = FITTED_ANGLES - len(state.angles) + max(0, 2 * self._span - 1 - state.measured)
            return Gap(None, f"the test needs {FITTED_ANGLES} angles over whole spans: {missing} more to measure")
        level, needed_level, slope = self._fit()
        text = (
            f"the last {FITTED_ANGLES} angles average {level:.1f}° and trend by {slope:+.2f}° each, and a saturation "
            f"needs more than {needed_level:.1f}° and at most {state.threshold:+.2f}°"
        )
        return Gap(max(needed_level - level, slope - state.threshold), text)

    def _judge_start(self, step: int, measurement: Measurement, first_verdict: int) -> Decision:
        if not self.state.averaged:
            self.state.averaged = int(early_drop.is_far_out(measurement))
            return Decision(weight=self.state.averaged)
        if step < first_verdict or not early_drop.is_wandering(measurement):
            return Decision()
        factor = early_drop.factor(measurement)
        self.state.level *= factor
        self.restart()
        # To first order, a rate `factor` times as large would have gone that share of the way.
        return Decision("drop", early_drop.reason(measurement), weight=2, share=factor, is_saturation=True)

    def _average(self, step: int) -> Decision:
        state = self.state
        opened = None
        if state.window is None:
            state.window = opened = (
                f"the angle did not saturate in time for a ramp from {LATEST_RAMP_PERCENT}% of the run"
            )
        state.averaged += 1
        if state.averaged < self.settings.delay and not self._is_past_deadline(step + self.interval):
            return Decision("deadline" if opened else None, opened, state.averaged)

        drop = Decision("drop", state.window, state.averaged, starts_ramp=self._total is not None)
        if self._total is None:
            self._drop_by_factor()
        else:
            state.ramp_start = step
        self.restart()
        return drop

    def _saturation(self) -> str | None:
        angles = self.state.angles
        if len(angles) < FITTED_ANGLES:
            return None
        level, needed_level, slope = self._fit()
        if level <= needed_level or slope > self.state.threshold:
            return None
        return f"the angle saturated at {level:.1f}°: its last {len(angles)} values trend by {slope:+.2f}° each"

    def _fit(self) -> tuple[float, float, float]:
        """The mean of the latest angles, the level that it must pass, and their slope."""
        angles = self.state.angles
        needed_level = random_walk_degrees(self._span * self.interval, self._momentum)
        return fmean(angles), needed_level, linear_regression(range(len(angles)), angles).slope

    def _is_done(self, step: int) -> bool:
        return self._total is not None and (self.state.ramp_start is not None or step >= self._total)

    def _is_past_deadline(self, step: int) -> bool:
        return self._total is not None and 100 * step > LATEST_RAMP_PERCENT * self._total


def random_walk_degrees(steps: int, momentum: float) -> float:
    """The angle between moves of `steps` steps when the gradients are pure noise. Below it, training gets somewhere."""
    carried = momentum * (1 - momentum**steps) / (1 - momentum**2)
    return math.degrees(math.acos(carried * (1 - momentum**steps) / (steps - 2 * carried)))
