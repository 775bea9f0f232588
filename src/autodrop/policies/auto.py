"""The default policy: hold the rate until the angle saturates, average, then ramp to zero."""

from statistics import fmean, linear_regression
from typing import Any

from ..config import AutoDropConfig
from .base import Decision, Policy, Run, Settings

MEASUREMENTS_PER_RUN = 100
SPAN = 3
FITTED_ANGLES = 6
# Below this the moves still share a direction: the angle may be flat, but the rate is not what holds training back.
SATURATED_DEGREES = 88.0
LATEST_RAMP_PERCENT = 70
# Makes a span six times the memory of momentum 0.9, which lowers the angle over shorter ones.
OPEN_ENDED_INTERVAL = 20


class AutoPolicy(Policy):
    sample_span = SPAN

    def __init__(self, config: AutoDropConfig, run: Run) -> None:
        self._total = run.total_steps
        if self._total is None:
            interval = max(OPEN_ENDED_INTERVAL, (run.steps_per_epoch or 0) // 10)
        else:
            interval = max(1, round(self._total / MEASUREMENTS_PER_RUN))
        self._stretches = self._total is None and config.interval is None
        super().__init__(Settings.fill(config, interval=interval, factor=0.5, min_lr=0.0, threshold=0.0, delay=4))

    @property
    def interval(self) -> int:
        # A lower rate needs longer to settle. Spans that stayed short would see only noise, and drop again and again.
        return round(self.settings.interval / self.state.level) if self._stretches else self.settings.interval

    def plan(self) -> dict[str, Any]:
        return {**super().plan(), "total_steps": self._total}

    def measurements_to_first_drop(self) -> int:
        return 1 if self._total is not None else 2 * SPAN + FITTED_ANGLES - 1 + self.settings.delay

    def scale(self, step: int) -> float:
        start = self.state.ramp_start
        if start is None or self._total is None:
            return self.state.level
        return self.state.level * max(0, self._total - step) / max(1, self._total - start + 1)

    def averages_at(self, step: int) -> bool:
        if self._is_done(step):
            return False
        return self.state.window is not None or self._is_past_deadline(step + self.settings.delay * self.interval)

    def update(self, step: int, angle: float | None, *, finite: bool = True) -> Decision:
        self._remember(angle if finite else None, keep=FITTED_ANGLES)
        if self._is_done(step) or not finite:
            return Decision()
        if self.averages_at(step):
            return self._average(step)
        # Averaging starts at the next measurement, so that the weights can be checked in full within its one sync.
        self.state.window = self._saturation()
        return Decision("saturated" if self.state.window else None, self.state.window)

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

        drop = Decision("drop", state.window, state.averaged)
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
        level, slope = fmean(angles), linear_regression(range(len(angles)), angles).slope
        if level <= SATURATED_DEGREES or slope > self.state.threshold:
            return None
        return f"the angle saturated at {level:.1f}°: its last {len(angles)} values trend by {slope:+.2f}° each"

    def _is_done(self, step: int) -> bool:
        return self._total is not None and (self.state.ramp_start is not None or step >= self._total)

    def _is_past_deadline(self, step: int) -> bool:
        return self._total is not None and 100 * step > LATEST_RAMP_PERCENT * self._total
