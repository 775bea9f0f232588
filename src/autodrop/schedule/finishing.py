"""Ends a run on request: a ramp to zero from wherever the policy stood, with an average in its first steps."""

from dataclasses import dataclass, replace
from typing import Any

from .base import Advice, Decision, Measurement, Policy

MEASUREMENTS = 20
AVERAGED_SNAPSHOTS = 4
RAMP_SHARE = 0.1  # of the steps so far, by default


@dataclass(frozen=True)
class Request:
    """For a ramp over the steps after `start`, of which `end` is the last."""

    start: int
    end: int
    reason: str

    @classmethod
    def after(cls, start: int, steps: int | None, reason: str) -> "Request":
        return cls(start, start + (steps or max(1, round(RAMP_SHARE * start))), reason)


@dataclass
class Ending:
    start: int
    end: int
    reason: str
    scale: float  # the policy's, when the run was first asked to end
    interval: int
    average_until: int | None  # `None` once it is loaded, or if the ramp is too short for one
    dropped_at: int | None
    averaged: int = 0
    share: float = 1.0  # of `scale` that is left at `start`

    @classmethod
    def plan(cls, request: Request, policy: Policy, step: int) -> "Ending":
        length = request.end - request.start
        interval, snapshots = max(1, length // MEASUREMENTS), min(AVERAGED_SNAPSHOTS, length // 3)
        until = max(step, request.start + 1) + snapshots * interval
        averages = snapshots > 1 and policy.ramp_start is None and until <= request.end
        window = (until, None) if averages else (None, step)
        return cls(request.start, request.end, request.reason, policy.scale(request.start), interval, *window)

    def shorten(self, step: int, end: int) -> None:
        self.share, self.start, self.end = self.share_at(step), step, end
        self.average_until = self.average_until and min(self.average_until, end)

    def share_at(self, step: int) -> float:
        return self.share * max(0, self.end - step) / max(1, self.end - self.start)


class FinishingPolicy(Policy):
    """Stands in for a policy, and leaves its state as it was, so that a resumed run can go on from there."""

    def __init__(self, policy: Policy, ending: Ending, least_rate: float) -> None:
        policy.restart()  # its angles and any window are of a rate that is now left
        self.paused, self.ending, self._least_rate = policy, ending, least_rate
        self.settings, self.state, self.sampling, self.user = (
            policy.settings,
            policy.state,
            policy.sampling,
            policy.user,
        )

    @property
    def interval(self) -> int:
        return self.ending.interval

    @property
    def ramp_start(self) -> int | None:
        return self.ending.dropped_at

    @property
    def requested_end(self) -> int:
        return self.ending.end

    def update(self, step: int, measurement: Measurement) -> Decision:
        ending = self.ending
        if ending.average_until is None:
            return Decision()
        ending.averaged += measurement.finite
        decision = Decision(weight=ending.averaged if measurement.finite else 0)
        if step < ending.average_until:
            return replace(decision, averaged=ending.averaged)
        ending.average_until, ending.dropped_at, ending.averaged = None, step, 0
        return replace(decision, event="drop", reason=ending.reason, starts_ramp=True)

    def gap(self) -> None:
        return None

    def measurements_to_first_drop(self) -> int:
        return 0

    def first_snapshot(self) -> int:
        return self.ending.start + 1

    def advice(self) -> Advice | None:
        self.paused.user = self.user
        return self.paused.advice()

    def scale(self, step: int) -> float:
        return self.ending.scale * self.ending.share_at(step)

    def floor(self, step: int) -> float:
        """A policy's default floor comes down with the ramp. One that the user set holds."""
        return max(self._least_rate, self.settings.min_lr * self.ending.share_at(step))

    def averages_at(self, step: int) -> bool:
        return self.ending.average_until is not None

    def plan(self) -> dict[str, Any]:
        return self.paused.plan()

    def restart(self) -> None:
        self.ending.averaged = 0
