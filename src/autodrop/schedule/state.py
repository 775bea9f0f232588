"""Where a run stands. A checkpoint holds these fields as they are, so their names are a part of its format."""

from dataclasses import asdict, dataclass, fields
from typing import Any, cast

from ..checkpoint.schema import Phase, ScheduleState

OVERRUN_SHARE = 0.1  # of the rate, to which it comes back where a loop trains on after its ramp


@dataclass(frozen=True)
class Ramp:
    """Over the steps after `start`, of which `end` is the last."""

    start: int
    end: int
    height: float  # the scale from which it first began
    share: float = 1.0  # of that, which is left at `start`; less than all if the end was brought closer
    request: str | None = None  # why the run was asked to end; the planned ramp has none
    interval: int | None = None  # of the measurements on a requested ramp

    def share_at(self, step: int) -> float:
        if step > self.end:  # a few steps too many then do no harm, and many are not wasted
            return min(OVERRUN_SHARE, (step - self.end) / max(1, self.end))
        return self.share * (self.end - step) / max(1, self.end - self.start)


@dataclass(frozen=True)
class State:
    threshold: float
    phase: Phase = "hold"
    level: float = 1.0  # the share of the rate that is held, after any drops by `factor`
    due: int = 0  # the step of the next snapshot
    angles: tuple[float, ...] = ()  # the latest unbroken series
    measured: int = 0  # intervals since measuring last started
    # While the weights are averaged: why, how many snapshots are in, and in the phase "finish" until when.
    reason: str | None = None
    averaged: int = 0
    average_until: int | None = None
    ramp: Ramp | None = None
    dropped_at: int | None = None  # the step of the drop that belongs to the ramp

    @classmethod
    def from_saved(cls, saved: ScheduleState) -> "State":
        values: dict[str, Any] = {field.name: cast(Any, saved)[field.name] for field in fields(cls)}
        ramp = None if saved["ramp"] is None else Ramp(**saved["ramp"])
        return cls(**{**values, "angles": tuple(saved["angles"]), "ramp": ramp})

    def saved(self) -> ScheduleState:
        return cast(ScheduleState, {**asdict(self), "angles": list(self.angles)})

    @property
    def is_averaging(self) -> bool:
        return self.phase in ("average", "finish")

    @property
    def requested_ramp(self) -> Ramp | None:
        return self.ramp if self.ramp and self.ramp.request is not None else None

    def scale(self, step: int) -> float:
        """What multiplies the user's rate once `step` steps are done, before the floor."""
        return self.level if self.ramp is None else self.ramp.height * self.ramp.share_at(step)
