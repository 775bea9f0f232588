"""A request to end the run."""

from dataclasses import dataclass, replace

from ..checkpoint.schema import RequestState

RAMP_SHARE = 0.1  # of the steps so far, where a request names no length
MEASUREMENTS_PER_ENDING = 20
SNAPSHOTS_PER_ENDING = 4


@dataclass(frozen=True)
class Request:
    """For a ramp over the steps after `start`, of which `end` is the last."""

    start: int
    end: int
    reason: str
    spare_pauses: int | None = None  # under a time limit: how many evaluations there is time for, up to two
    keeps_the_slope: bool = False  # of a ramp whose steps were skipped, so that it still ends as low

    @classmethod
    def after(cls, start: int, steps: int | None, reason: str) -> "Request":
        return cls(start, start + (steps or max(1, round(RAMP_SHARE * start))), reason)

    @classmethod
    def from_state(cls, state: RequestState) -> "Request":
        return cls(state["start"], state["end"], state["reason"])

    def state(self) -> RequestState:
        return {"start": self.start, "end": self.end, "reason": self.reason}

    def within(self, step: int, last_step: int | None) -> "Request":
        """As it can still be met after `step` steps."""
        end = self.end if last_step is None else min(self.end, last_step)
        return replace(self, start=min(self.start, step), end=max(step, end))

    @property
    def interval(self) -> int:
        return max(1, (self.end - self.start) // MEASUREMENTS_PER_ENDING)

    def average_until(self, step: int) -> int | None:
        """The weights are averaged in the first steps of the ramp, unless that is too short."""
        snapshots = min(SNAPSHOTS_PER_ENDING, (self.end - self.start) // 3)
        last_step = max(step, self.start + 1) + snapshots * self.interval
        return last_step if snapshots > 1 and last_step <= self.end else None
