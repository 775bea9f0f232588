"""The rule of the UAI 2024 paper (PMLR 244): many small drops, on a smoothed angle."""

import math
from statistics import pstdev

from ..config import AutoDropConfig
from .rule import Rule, Settings
from .state import State
from .values import Gap, RunShape, Sampling

SMOOTHED_ANGLES = 10


class SmoothedRule(Rule):
    sampling = Sampling(takes_means=True)
    averages = False

    def __init__(self, config: AutoDropConfig, shape: RunShape) -> None:
        settings = Settings.fill(config, interval=64, factor=0.95, min_lr=0.0, threshold=0.1, delay=0)
        super().__init__(settings, kept_angles=SMOOTHED_ANGLES + 1)

    def saturation(self, state: State) -> str | None:
        if len(state.angles) <= SMOOTHED_ANGLES:
            return None
        now, rise = _trend(state.angles)
        if rise >= state.threshold:
            return None
        return f"the smoothed angle saturated at {now:.2f}°: it changed by {rise:+.3g}°, below +{state.threshold:.3g}°"

    def gap(self, state: State) -> Gap:
        if len(state.angles) <= SMOOTHED_ANGLES:
            return Gap.too_few(len(state.angles), SMOOTHED_ANGLES + 1)
        now, rise = _trend(state.angles)
        text = f"the smoothed angle, {now:.2f}°, rose by {rise:.3g}°, and a drop needs less than {state.threshold:.3g}°"
        return Gap(rise - state.threshold, text)

    def measurements_to_first_drop(self) -> int:
        return 2 + SMOOTHED_ANGLES + 1

    def next_threshold(self, threshold: float) -> float:
        return threshold


def _trend(angles: tuple[float, ...]) -> tuple[float, float]:
    """The smoothed angle, and its latest rise."""
    now = _smooth(angles[1:])
    return now, now - _smooth(angles[:-1])


def _smooth(angles: tuple[float, ...]) -> float:
    """The mean under a Gaussian kernel that is centred on the newest angle."""
    width = min(pstdev(angles), SMOOTHED_ANGLES / 2)
    if width**2 == 0:
        return angles[-1]
    weights = [math.exp(-0.5 * lag**2 / width**2) for lag in range(len(angles))]
    return sum(weight * angle for weight, angle in zip(weights, reversed(angles), strict=True)) / sum(weights)
