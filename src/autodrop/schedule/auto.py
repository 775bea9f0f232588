"""The default rule: the angle has saturated when it is level, and about that of noise."""

from dataclasses import replace
from statistics import fmean, linear_regression

from ..config import AutoDropConfig
from .noise import AT_THE_BEST_RATE, degrees_at
from .rule import Rule, Settings
from .state import State
from .values import Gap, Measurement, RunShape, Sampling

MEASUREMENTS_PER_RUN = 100
# Long spans see the slow directions, in which progress is made. The fast ones bounce at any rate.
SPAN = 10
OPEN_ENDED_SPAN = 5
FITTED_ANGLES = 6
# Makes a span ten times the memory of momentum 0.9, which lowers the angle over shorter ones.
OPEN_ENDED_INTERVAL = 20


def _usual_interval(shape: RunShape) -> int:
    if shape.total_steps is None:
        return max(OPEN_ENDED_INTERVAL, (shape.steps_per_epoch or 0) // 10)
    return max(1, round(shape.total_steps / MEASUREMENTS_PER_RUN))


class AutoRule(Rule):
    waits_to_average = True  # so that the weights can be checked in full within that measurement's one sync

    def __init__(self, config: AutoDropConfig, shape: RunShape) -> None:
        settings = Settings.fill(
            config, interval=_usual_interval(shape), factor=0.5, min_lr=0.0, threshold=0.0, delay=4
        )
        super().__init__(settings, kept_angles=FITTED_ANGLES)
        self._shape = shape
        self._span = OPEN_ENDED_SPAN if shape.total_steps is None else SPAN  # in intervals
        self._stretches = shape.total_steps is None and config.interval is None
        self.sampling = Sampling(span=self._span)

    def saturation(self, state: State) -> str | None:
        if len(state.angles) < FITTED_ANGLES:
            return None
        level, needed_level, slope = self._fit(state)
        if level <= needed_level or slope > state.threshold:
            return None
        return f"the angle saturated at {level:.1f}°: its last {FITTED_ANGLES} values trend by {slope:+.2f}° each"

    def gap(self, state: State) -> Gap:
        if len(state.angles) < FITTED_ANGLES:
            missing = FITTED_ANGLES - len(state.angles) + max(0, 2 * self._span - 1 - state.measured)
            return Gap(None, f"the test needs {FITTED_ANGLES} angles over whole spans: {missing} more to measure")
        level, needed_level, slope = self._fit(state)
        text = (
            f"the last {FITTED_ANGLES} angles average {level:.1f}° and trend by {slope:+.2f}° each, and a saturation "
            f"needs more than {needed_level:.1f}° and at most {state.threshold:+.2f}°"
        )
        return Gap(max(needed_level - level, slope - state.threshold), text)

    def measurements_to_first_drop(self) -> int:
        return 1 if self._shape.total_steps is not None else 2 * self._span + FITTED_ANGLES - 1 + self.settings.delay

    def interval_at(self, level: float) -> int:
        # A lower rate needs longer to settle. Spans that stayed short would see only noise, and drop again and again.
        return round(self.settings.interval / level) if self._stretches else self.settings.interval

    def remember(self, state: State, measurement: Measurement) -> State:
        spans_are_whole = state.measured + 1 >= 2 * self._span
        return super().remember(state, measurement if spans_are_whole else replace(measurement, angle=None))

    def _fit(self, state: State) -> tuple[float, float, float]:
        """The mean of the latest angles, the level that it must pass, and their slope."""
        # A ramp still has most of its way to go. A drop is for good, so it waits until the weights get nowhere.
        share = 1.0 if self._shape.total_steps is None else AT_THE_BEST_RATE
        needed_level = degrees_at(share, self._span * self.interval_at(state.level), self._shape.momentum)
        return fmean(state.angles), needed_level, linear_regression(range(len(state.angles)), state.angles).slope
