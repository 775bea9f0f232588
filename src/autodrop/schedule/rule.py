"""What the rules share. A rule tells from the angles when they have saturated."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TypeVar

from ..config import DEFAULT_MAX_THRESHOLD, AutoDropConfig
from .state import State
from .values import Gap, Measurement, Sampling

T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    """A config with the policy's defaults filled in."""

    interval: int
    factor: float
    min_lr: float
    threshold: float
    max_threshold: float
    delay: int

    @classmethod
    def fill(
        cls, config: AutoDropConfig, *, interval: int, factor: float, min_lr: float, threshold: float, delay: int
    ) -> "Settings":
        # A default gives way to whichever threshold the user did set.
        largest = _given(config.max_threshold, max(DEFAULT_MAX_THRESHOLD, config.threshold or 0.0))
        return cls(
            interval=_given(config.interval, interval),
            factor=_given(config.factor, factor),
            min_lr=_given(config.min_lr, min_lr),
            threshold=_given(config.threshold, min(threshold, largest)),
            max_threshold=largest,
            delay=_given(config.delay, delay),
        )

    def plan(self) -> dict[str, float | None]:
        return {
            "interval": self.interval,
            "factor": self.factor,
            "min_lr": self.min_lr,
            "threshold": self.threshold,
            "max_threshold": self.max_threshold,
            "delay": self.delay,
        }


class Rule(ABC):
    """It has no state of its own."""

    sampling = Sampling()
    averages = True  # before a drop
    waits_to_average = False  # for the measurement after the one that found a saturation
    forgets_at_a_drop = True  # its angles

    def __init__(self, settings: Settings, *, kept_angles: int) -> None:
        self.settings = settings
        self._kept_angles = kept_angles

    @abstractmethod
    def saturation(self, state: State) -> str | None:
        """Why the angles so far count as saturated, if they do."""

    @abstractmethod
    def gap(self, state: State) -> Gap: ...

    @abstractmethod
    def measurements_to_first_drop(self) -> int:
        """The fewest measurements that can end in a drop."""

    def interval_at(self, level: float) -> int:
        """`level` is the product of all drops."""
        return self.settings.interval

    def remember(self, state: State, measurement: Measurement) -> State:
        angle = measurement.angle if measurement.finite and measurement.is_calm else None
        angles = () if angle is None else (*state.angles, angle)[-self._kept_angles :]
        return replace(state, angles=angles, measured=state.measured + 1)

    def next_threshold(self, threshold: float) -> float:
        """After a drop by `factor`."""
        return min(self.settings.max_threshold, threshold / self.settings.factor)


def _given(value: T | None, default: T) -> T:
    return default if value is None else value
