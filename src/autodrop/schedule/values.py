"""What a schedule takes and gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RunShape:
    """The shape of a run, in optimizer steps, and its optimizer."""

    total_steps: int | None = None
    steps_per_epoch: int | None = None
    momentum: float = 0.0  # the optimizer's, in [0, 1)
    cap: int | None = None  # the most steps that the run will take, also where it is planned as open-ended
    stays_level: bool = False  # the user's scheduler is known to have no decay
    why_it_keeps_its_decay: str | None = None  # the user's own then stands in for the hold, the average and the ramp

    @property
    def keeps_its_decay(self) -> bool:
        return self.why_it_keeps_its_decay is not None


@dataclass(frozen=True)
class Sampling:
    """How a rule wants the weights measured. By default: all of them, from one measurement to the next."""

    span: int | None = None  # take a sample of them, over spans of up to this many measurements
    takes_means: bool = False  # take their mean over the steps of each interval as the position


@dataclass(frozen=True)
class Measurement:
    """What two successive moves show."""

    angle: float | None  # in degrees
    finite: bool = True  # false when a weight is NaN or infinite
    is_calm: bool = True  # false while the loss is up


@dataclass(frozen=True)
class Decision:
    """All that is to be done about one measurement."""

    event: str | None = None  # as in a `Record`; a drop loads any average into the model
    reason: str | None = None
    weight: int = 0  # of the present weights in the average; 1 starts a new average and 0 adds nothing
    averaged: int = 0  # snapshots that the average holds afterwards; with none, it is freed
    is_saturation: bool = False  # this very measurement found the angle saturated
    starts_ramp: bool = False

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
