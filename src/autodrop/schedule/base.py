"""What every policy takes and gives."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

from ..config import DEFAULT_MAX_THRESHOLD, AutoDropConfig
from .climb import APPROACH, Climb

T = TypeVar("T")


@dataclass(frozen=True)
class RunShape:
    """The shape of a run, in optimizer steps, and its momentum."""

    total_steps: int | None = None
    steps_per_epoch: int | None = None
    momentum: float = 0.0  # the optimizer's, in [0, 1)


@dataclass(frozen=True)
class UserRate:
    """What the user asked for. A scheduler or a resume may change it in mid-run."""

    rate: float = 1.0  # of the group with the largest, after the warm-up
    warmup_steps: int = 0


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


@dataclass(frozen=True)
class Sampling:
    """How a policy wants the weights measured. By default: all of them, from one measurement to the next."""

    span: int | None = None  # take a sample of them, over spans of up to this many measurements
    takes_means: bool = False  # take their mean over the steps of each interval as the position


@dataclass(frozen=True)
class Measurement:
    """What two successive moves show."""

    angle: float | None  # in degrees
    finite: bool = True  # false when a weight is NaN or infinite
    scatter: float | None = None  # the standard deviation that chance gives a cosine, where the policy asked for it


@dataclass(frozen=True)
class Decision:
    """All that is to be done about one measurement."""

    event: str | None = None  # as in a `Record`; a drop loads any average into the model
    reason: str | None = None
    weight: int = 0  # of the present weights in the average; 1 starts a new average and 0 adds nothing
    averaged: int = 0  # snapshots that the average holds afterwards; with none, it is freed
    is_saturation: bool = False  # this very measurement found the angle saturated
    starts_ramp: bool = False
    settles: bool = False  # the climb has found its rate
    restarts: bool = False  # the snapshots so far do not suit the new rate or interval

    def as_observed(self) -> "Decision":
        return Decision("saturated", self.reason) if self.is_saturation else Decision()


@dataclass(frozen=True)
class Gap:
    """How far the angles so far are from a saturation."""

    degrees: float | None  # `None` while there are too few angles to tell
    text: str

    @classmethod
    def too_few(cls, held: int, needed: int) -> "Gap":
        return cls(None, f"the test needs {needed} angles in a row, and has {held}")


@dataclass(frozen=True)
class Advice:
    lr: float  # for the group with the largest rate
    text: str


@dataclass
class State:
    """What every policy remembers. Each adds its own fields."""

    threshold: float
    level: float = 1.0  # the product of all drops
    angles: list[float] = field(default_factory=list)  # the latest unbroken series


class Policy(ABC):
    """Measurements in, decisions out."""

    sampling = Sampling()
    user = UserRate()

    def __init__(self, settings: Settings, state_type: type[State]) -> None:
        self.settings = settings
        self.state = state_type(threshold=settings.threshold)

    @abstractmethod
    def update(self, step: int, measurement: Measurement) -> Decision:
        """Take the measurement at `step`."""

    @abstractmethod
    def gap(self) -> Gap | None:
        """`None` while the angle is not being tested: inside a window, or on the ramp."""

    @abstractmethod
    def measurements_to_first_drop(self) -> int:
        """The fewest measurements that can end in a drop."""

    @property
    def interval(self) -> int:
        return self.settings.interval

    @property
    def ramp_start(self) -> int | None:
        return None

    @property
    def requested_end(self) -> int | None:
        """The last step of a run that was asked to end."""
        return None

    @property
    def is_climbing(self) -> bool:
        return False

    @property
    def needs_scatter(self) -> bool:
        """At the next measurement."""
        return False

    @property
    def held_rate(self) -> float:
        """Of the largest group, outside any warm-up, glide or ramp."""
        return self.user.rate * self.state.level

    def begin(self, *, may_warm_up: bool) -> None:  # noqa: B027  (most policies have nothing to do)
        """Start a run at step 0."""

    def first_snapshot(self) -> int:
        """The earliest step from which the path may be measured."""
        return self.user.warmup_steps

    def advice(self) -> Advice | None:
        return None

    def scale(self, step: int) -> float:
        """What multiplies the user's rate once `step` steps are done, before the floor."""
        return self.state.level

    def floor(self, step: int) -> float:
        """For the group with the largest rate."""
        return self.settings.min_lr

    def averages_at(self, step: int) -> bool:
        """Whether the weights at `step` are due to enter an average, whatever the angle."""
        return False

    def must_decide_at(self, step: int) -> bool:
        """Whether `update` must be called at `step` even if there is nothing to measure."""
        return self.averages_at(step)

    def plan(self) -> dict[str, Any]:
        """All that the state's meaning depends on."""
        return asdict(self.settings)

    def restart(self) -> None:
        """Forget the angles and any open window, and keep the rate."""
        self.state.angles = []

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.state)

    def load_state_dict(self, saved: dict[str, Any], plan: dict[str, Any], scale: float) -> None:
        """Take up the state of the same policy, which had this `plan` and stood at this `scale`."""
        state = type(self.state)(**{name: saved[name] for name in vars(self.state)})
        if (plan["threshold"], plan["max_threshold"]) != (self.settings.threshold, self.settings.max_threshold):
            state.threshold = self.settings.threshold
        self.state = state

    def inherit(self, saved: dict[str, Any], scale: float) -> None:
        """Go on at the rate that any policy had reached. A ramp that is at zero would leave nothing to train with."""
        climb = Climb(**saved.get("climb", {}))
        if climb.phase == APPROACH:  # its low rate was never meant to last
            self.state.level = saved["level"]
        else:
            self.state.level = scale or saved["level"] * climb.level

    def _remember(self, measurement: Measurement, *, keep: int) -> None:
        angle = measurement.angle if measurement.finite else None
        self.state.angles = [] if angle is None else [*self.state.angles, angle][-keep:]

    def _drop_by_factor(self) -> None:
        self.state.level *= self.settings.factor
        self.state.threshold = min(self.settings.max_threshold, self.state.threshold / self.settings.factor)


def _given(value: T | None, default: T) -> T:
    return default if value is None else value
