"""The rule of the UAI 2024 paper (PMLR 244): many small drops, on a smoothed angle."""

import math
from statistics import pstdev

from ..config import AutoDropConfig
from .base import Decision, Gap, Measurement, Policy, RunShape, Sampling, Settings, State

SMOOTHED_ANGLES = 10


class SmoothedPolicy(Policy):
    sampling = Sampling(takes_means=True)

    def __init__(self, config: AutoDropConfig, run: RunShape) -> None:
        super().__init__(Settings.fill(config, interval=64, factor=0.95, min_lr=0.0, threshold=0.1, delay=0), State)

    def measurements_to_first_drop(self) -> int:
        return 2 + SMOOTHED_ANGLES + 1

    def update(self, step: int, measurement: Measurement) -> Decision:
        state = self.state
        self._remember(measurement, keep=SMOOTHED_ANGLES + 1)
        if len(state.angles) <= SMOOTHED_ANGLES:
            return Decision()
        now, rise = self._trend()
        if rise >= state.threshold:
            return Decision()
        state.level *= self.settings.factor
        self.restart()
        reason = (
            f"the smoothed angle saturated at {now:.2f}°: it changed by {rise:+.3g}°, below +{state.threshold:.3g}°"
        )
        return Decision("drop", reason, is_saturation=True)

    def gap(self) -> Gap:
        if len(self.state.angles) <= SMOOTHED_ANGLES:
            return Gap.too_few(len(self.state.angles), SMOOTHED_ANGLES + 1)
        (now, rise), threshold = self._trend(), self.state.threshold
        text = f"the smoothed angle, {now:.2f}°, rose by {rise:.3g}°, and a drop needs less than {threshold:.3g}°"
        return Gap(rise - threshold, text)

    def _trend(self) -> tuple[float, float]:
        """The smoothed angle, and its latest rise."""
        now = _smooth(self.state.angles[1:])
        return now, now - _smooth(self.state.angles[:-1])


def _smooth(angles: list[float]) -> float:
    """The mean under a Gaussian kernel that is centred on the newest angle."""
    width = min(pstdev(angles), SMOOTHED_ANGLES / 2)
    if width**2 == 0:
        return angles[-1]
    weights = [math.exp(-0.5 * lag**2 / width**2) for lag in range(len(angles))]
    return sum(weight * angle for weight, angle in zip(weights, reversed(angles), strict=True)) / sum(weights)
