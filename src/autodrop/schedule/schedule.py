"""A run's plan and its present state, which nothing else replaces."""

import math

from ..checkpoint.schema import RunState, SchedulePart
from ..config import AutoDropConfig
from . import transitions
from .plan import Plan
from .request import Request
from .resumed import resumed_state
from .state import State
from .values import Decision, Gap, Measurement, RunShape


class Schedule:
    def __init__(self, config: AutoDropConfig, shape: RunShape) -> None:
        self._config = config
        self._cap = shape.cap
        self.plan = Plan(config, shape)
        self.settings = self.plan.settings
        self.now = State(self.settings.threshold)

    # Where the run stands

    @property
    def interval(self) -> int:
        return self.plan.interval(self.now)

    @property
    def requested_end(self) -> int | None:
        """The last step of a run that was asked to end."""
        ramp = self.now.requested_ramp
        return None if ramp is None else ramp.end

    @property
    def dropped_to(self) -> float:
        """What drops by `factor` have left of the rate."""
        return self.now.level if self.now.level < self.plan.held_share else 1.0

    def floor(self, step: int) -> float:
        """For the group with the largest rate. A policy's default comes down with a ramp."""
        share = 1.0 if self.now.ramp is None else self.now.ramp.share_at(step)
        return max(self._config.min_lr or 0.0, self.settings.min_lr * min(1.0, share))

    def averages_at(self, step: int) -> bool:
        """If so, `update` must be called at `step` even if there is nothing to measure."""
        return self.plan.averages_at(self.now, step)

    def gap(self) -> Gap | None:
        """`None` while the angle is not being tested."""
        return self.plan.rule.gap(self.now) if self.now.phase == "hold" and not self.plan.keeps_its_decay else None

    # What moves it on

    def update(self, step: int, measurement: Measurement) -> Decision:
        self.now, decision = transitions.update(self.plan, self.now, step, measurement)
        return decision

    def end(self, request: Request, step: int, highest_scale: float = math.inf) -> Decision | None:
        self.now, decision = transitions.end(self.now, request, step, highest_scale)
        return decision

    def note_snapshot(self, step: int) -> None:
        self.now = transitions.with_due(self.now, step + self.interval, step)

    def plan_first_snapshot(self, step: int, *, earliest: int, warmup_steps: int) -> None:
        """It waits until the rate has risen."""
        ramp = self.now.requested_ramp
        self.now = transitions.with_due(self.now, max(earliest, ramp.start + 1 if ramp else warmup_steps), step)

    def restart(self) -> None:
        self.now = transitions.restart(self.now)

    def start_over(self, level: float) -> None:
        """A `level` stands for drops of which nothing else is known."""
        self.now = State(self.settings.threshold, level=level)

    # Checkpoints

    def state(self) -> SchedulePart:
        return {"plan": self.plan.saved(), "schedule": self.now.saved()}

    def resumed(self, state: RunState) -> State:
        return resumed_state(self.plan, state, self._cap, observes=self._config.observe)

    def load(self, state: RunState) -> None:
        self.now = self.resumed(state)
