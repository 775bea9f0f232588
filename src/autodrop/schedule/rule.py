"""What the rules share. A rule tells from the angles when they have saturated."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeVar

from ..checkpoint.schema import RuleState
from ..config import DEFAULT_MAX_THRESHOLD, AutoDropConfig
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
    sampling = Sampling()
    averages = True  # before a drop
    waits_to_average = False  # for the measurement after the one that found a saturation

    def __init__(self, settings: Settings, *, kept_angles: int) -> None:
        self.settings = settings
        self.threshold = settings.threshold
        self.measured = 0  # intervals since measuring last started
        self._angles: list[float] = []  # the latest unbroken series
        self._kept_angles = kept_angles

    @abstractmethod
    def saturation(self, interval: int) -> str | None:
        """Why the angles so far, which lie `interval` steps apart, count as saturated, if they do."""

    @abstractmethod
    def gap(self, interval: int) -> Gap: ...

    @abstractmethod
    def measurements_to_first_drop(self) -> int:
        """The fewest measurements that can end in a drop."""

    def interval_at(self, level: float) -> int:
        """`level` is the product of all drops."""
        return self.settings.interval

    def noise_share(self, interval: int) -> float | None:
        """Of several whole spans, if the rule has such."""
        return None

    def remember(self, measurement: Measurement) -> None:
        self.measured += 1
        angle = measurement.angle if measurement.finite else None
        self._angles = [] if angle is None else [*self._angles, angle][-self._kept_angles :]

    def note_drop(self, *, by_factor: bool) -> None:
        if by_factor:
            self.threshold = min(self.settings.max_threshold, self.threshold / self.settings.factor)

    def restart(self) -> None:
        self.measured = 0
        self._angles = []

    def state(self) -> RuleState:
        return {"threshold": self.threshold, "angles": list(self._angles), "measured": self.measured}

    def load(self, state: RuleState, plan: dict[str, float | None]) -> None:
        if (plan["threshold"], plan["max_threshold"]) == (self.settings.threshold, self.settings.max_threshold):
            self.threshold = state["threshold"]
        self.measured = state["measured"]
        self._angles = list(state["angles"])


def _given(value: T | None, default: T) -> T:
    return default if value is None else value
