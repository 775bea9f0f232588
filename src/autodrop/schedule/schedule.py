"""The phases of a run: search for the rate, hold it until the angle saturates, average, and lower it.

The published rules have no search, and return to the hold after each drop. A request to end leads straight to a ramp.
With no probe, a climb by the angle stands in for the search.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ..checkpoint.schema import EndingState, ScheduleState
from ..config import AutoDropConfig
from .advice import Adviser
from .auto import AutoRule, whole_span
from .climb import APPROACH
from .climber import Climber
from .paper import PaperRule
from .phases import Ending, Ramp, Request, Window
from .rule import Rule
from .search import Move, Search
from .smoothed import SmoothedRule
from .values import Advice, Decision, Gap, Measurement, RunShape, UserRate

LATEST_RAMP_PERCENT = 80
# Data that comes round again looks like travel, so the angle would let such a run hold its rate and overfit.
# With more epochs, each span has whole ones in it from the start.
FEW_EPOCHS = 10
RULES: dict[str, Callable[[AutoDropConfig, RunShape], Rule]] = {
    "auto": AutoRule,
    "paper": PaperRule,
    "smoothed": SmoothedRule,
}


class Schedule:
    def __init__(self, config: AutoDropConfig, shape: RunShape) -> None:
        self._config = config
        self._shape = shape
        self._planned_end = shape.total_steps if config.policy == "auto" else None
        self.rule = RULES[config.policy](config, shape)
        self.settings = self.rule.settings
        self.search = Search(config, shape)
        self._climber = Climber(config, shape, hold_interval=self.settings.interval)
        self._adviser = Adviser(shape.total_steps, span_steps=whole_span(shape) * self.settings.interval)
        self.user = UserRate()
        self.level = 1.0  # the product of all drops
        self.due = 0  # the step of the next snapshot
        self.ramp_start: int | None = None  # the step of the drop that belongs to the ramp
        self._window: Window | None = None
        self._ramp: Ramp | None = None
        self._ending: Ending | None = None

    # Where the run stands

    @property
    def interval(self) -> int:
        if self._ending is not None:
            return self._ending.interval
        return self._climber.approach_interval() if self._climber.is_approaching else self.rule.interval_at(self.level)

    @property
    def requested_end(self) -> int | None:
        """The last step of a run that was asked to end."""
        return self._ramp.end if self._ramp and self._ending else None

    @property
    def keeps_its_decay(self) -> bool:
        return self._shape.keeps_its_decay

    @property
    def is_climbing(self) -> bool:
        return self._ending is None and self._climber.is_climbing

    @property
    def held_rate(self) -> float:
        """Of the largest group, outside any warm-up, glide or ramp."""
        return self.user.rate * self.level * self._climber.level(self.user)

    @property
    def settled_level(self) -> float:
        """The rate that the search or the climb has come to, over the user's."""
        level = max(self._climber.level(self.user), min(1.0, self.settings.min_lr / (self.user.rate or 1.0)))
        return 1.0 if math.isclose(level, 1) or self._climber.is_approaching else level

    def scale(self, step: int) -> float:
        """What multiplies the user's rate once `step` steps are done, before the floor."""
        if self._ending is None:
            return self._planned_scale(step)
        return self._climber.capped(self.user, self._ending.scale) * self._share_of_the_ending(step)

    def floor(self, step: int) -> float:
        """For the group with the largest rate. A policy's default comes down with a requested ramp."""
        if self.search.is_on:  # like a warm-up, it passes under the floor
            return 0.0
        return max(self._config.min_lr or 0.0, self.settings.min_lr * self._share_of_the_ending(step))

    def averages_at(self, step: int) -> bool:
        """Whether the weights at `step` are due to enter an average, whatever the angle."""
        if self._ending is not None:
            return self._window is not None
        if self._is_over(step):
            return False
        is_late = self._is_past_deadline(step + self.settings.delay * self.interval)
        return self._window is not None or (is_late and not self._climber.is_on_a_lower_rung)

    def must_decide_at(self, step: int) -> bool:
        """Whether `update` must be called at `step` even if there is nothing to measure."""
        return self.averages_at(step) or (self.is_climbing and self._climber.must_give_up(self.user, step))

    def gap(self) -> Gap | None:
        """`None` while the angle is not being tested: inside a window, or on the ramp."""
        if self._window or self._ramp or self.keeps_its_decay:
            return None
        return (
            Gap(None, "the rate has not settled yet")
            if self.is_climbing or self.search.is_on
            else self.rule.gap(self.interval)
        )

    def advice(self) -> Advice | None:
        if self._config.policy != "auto" or self._climber.is_approaching or self.search.is_on:
            return None
        drops = 1 if self._planned_end is None else self.level
        # Muon's steps have one size in all directions, and the fastest group's moves drown those of the others.
        is_calibrated = not self._shape.uses_muon and len(self.user.groups) <= 1
        return self._adviser.advice(
            self.user,
            self._climber.level(self.user) * drops,
            has_searched=self._has_searched,
            is_calibrated=is_calibrated,
        )

    def plan(self) -> dict[str, float | None]:
        """All that the state's meaning depends on."""
        return self.settings.plan() | ({"total_steps": self._planned_end} if self._config.policy == "auto" else {})

    # What moves it on

    def follow(self, user: UserRate) -> None:
        self.user = user

    def go_on_at(self, level: float) -> None:
        """After drops of which nothing else is known."""
        self.level = level

    def begin_climb(self, *, may_warm_up: bool) -> None:
        """Start a run that has no probe, at step 0."""
        if self._ending is None:
            self._climber.start(may_warm_up=may_warm_up)

    def begin_search(self, idle_steps: int) -> None:
        if self._ending is None:
            self.search.begin(idle_steps)

    def note_score(self, step: int, score: float, *, is_last: bool) -> tuple[Move, Decision]:
        rate = self.search.rate
        move = self.search.note_score(score, step, self.user, is_last=is_last)
        if self.search.is_on:
            return move, Decision("climb", f"the probe's loss was {score:.4g} at {f'{rate:.3g}' if rate else 'first'}")
        return move, self._settle(step, warms_up=not is_last)

    def stop_search(self, step: int) -> Decision:
        """With the evidence so far."""
        self.search.stop(self.user)
        return self._settle(step, warms_up=self.search.ladder is not None)

    def update(self, step: int, measurement: Measurement) -> Decision:
        decision = self._decide(step, measurement)
        self.note_snapshot(step)
        return replace(decision, averaged=self._window.snapshots if self._window else 0)

    def note_snapshot(self, step: int) -> None:
        self._set_due(step + self.interval, step)

    def restart(self) -> None:
        """Forget the angles and the snapshots of any window, and keep the rate."""
        if self.rule.measured:
            self._adviser.note_interruption()
        self._forget_the_path()
        self._window = replace(self._window, snapshots=0) if self._window and self._ending else None

    def plan_first_snapshot(self, step: int, *, earliest: int) -> None:
        """It waits until the rate has risen."""
        first = self._ramp.start + 1 if self._ramp and self._ending else self._climber.first_snapshot(self.user)
        self._set_due(max(first, earliest), step)

    def end(self, request: Request, step: int, highest_rate: float = math.inf) -> Decision | None:
        """Ramp down as asked. A later request can only bring the end closer, and then gives no decision."""
        if self._ending is not None:
            self._end_by(request.end, step)
            return None
        self.restart()
        scale = min(self.scale(request.start), highest_rate / (self.user.rate or 1.0))
        self._ending = Ending(request.reason, request.interval, scale)
        self._window = request.window(step) if self._ramp is None else None
        self._ramp = Ramp(request.start, request.end)
        self.ramp_start = None if self._window else step
        return Decision("finish" if self._window else "drop", request.reason, restarts=True)

    def _settle(self, step: int, *, warms_up: bool) -> Decision:
        glide = (step, step + self.search.warmup_steps) if warms_up else (0, 0)
        self._climber.go_to((self.search.settled_rate or self.user.rate) / self.user.rate, *glide)
        return Decision("settled", self.search.describe(), settles=True, restarts=True)

    def _decide(self, step: int, measurement: Measurement) -> Decision:
        if self._ending is not None:
            return self._average(self._window, step, is_finite=measurement.finite) if self._window else Decision()
        self.rule.remember(measurement)
        if self._is_over(step) or not measurement.finite:
            return Decision()
        if self._window is not None:
            return self._average(self._window, step)
        if self.averages_at(step):
            self._climber.settle()
            latest = "the end of the first epoch" if self._first_of_few_epochs else f"{LATEST_RAMP_PERCENT}% of the run"
            reason = f"the angle did not saturate in time for a ramp from {latest}"
            return self._open_window(Decision("deadline", reason), step)
        if self.is_climbing:
            decision = self._climber.judge(self.user, step, measurement, self.rule.measured)
        else:
            decision = self._hold(step)
        if decision.restarts:
            self._forget_the_path()
            self._adviser.note_new_rate()
        return self._open_window(decision, step) if decision.is_saturation else decision

    def _hold(self, step: int) -> Decision:
        if (share := self.rule.noise_share(self.interval)) is not None:
            self._adviser.note_share(share)
            if self.level == 1 and (rise := self._climber.reconsider(self.user, step, share)):
                return rise
        reason = self.rule.saturation(self.interval)
        return Decision() if reason is None else Decision("saturated", reason, is_saturation=True)

    def _open_window(self, opening: Decision, step: int) -> Decision:
        self._window = Window(opening.reason or "")
        if opening.is_saturation and self.rule.waits_to_average:
            return opening
        first = self._average(self._window, step) if self.rule.averages else self._drop(self._window, step, weight=0)
        return replace(
            first, event=first.event or opening.event, reason=opening.reason, is_saturation=opening.is_saturation
        )

    def _average(self, window: Window, step: int, *, is_finite: bool = True) -> Decision:
        window.snapshots += is_finite
        if window.last_step is None:
            closes = window.snapshots >= self.settings.delay or self._is_past_deadline(step + self.interval)
        else:
            closes = step >= window.last_step
        weight = window.snapshots if is_finite else 0
        return self._drop(window, step, weight) if closes else Decision(weight=weight)

    def _drop(self, window: Window, step: int, weight: int) -> Decision:
        steps_back = self._ending is None and self._climber.is_approaching
        if steps_back:
            self._climber.step_back()
        elif self._ending is None and self._planned_end is not None:
            self._ramp = Ramp(step - 1, self._planned_end)
        by_factor = self._ramp is None and not steps_back
        if by_factor:
            self.level *= self.settings.factor
        self.ramp_start = step if self._ramp else None
        self._window = None
        self.rule.note_drop(by_factor=by_factor)
        self._climber.restart()
        return Decision("drop", window.reason, weight, starts_ramp=self._ramp is not None, settles=steps_back)

    def _end_by(self, end: int, step: int) -> None:
        if self._ramp and self._ending and end < self._ramp.end:
            self._ending = replace(self._ending, share=self._share_of_the_ending(step))
            self._ramp = Ramp(step, end)
            if self._window and self._window.last_step:
                self._window.last_step = min(self._window.last_step, end)
            self.due = min(self.due, end)

    def _set_due(self, due: int, step: int) -> None:
        """A requested ramp has a snapshot at its last step, where one that was cut short has an average to load."""
        end = self.requested_end
        self.due = min(due, end) if end is not None and step < end else due

    def _forget_the_path(self) -> None:
        self.rule.restart()
        self._climber.restart()

    def _planned_scale(self, step: int) -> float:
        if self.search.is_on:
            return self._climber.capped(self.user, self.search.rate / self.user.rate)
        level = self._climber.capped(self.user, self.level * self._climber.level_at(self.user, step))
        return self._ramp.lower(level, step) if self._ramp and not self._ending else level

    def _share_of_the_ending(self, step: int) -> float:
        return self._ramp.lower(self._ending.share, step) if self._ramp and self._ending else 1.0

    def _is_over(self, step: int) -> bool:
        is_decaying = self._ramp is not None or self.keeps_its_decay
        return self._planned_end is not None and (is_decaying or step >= self._planned_end)

    def _is_past_deadline(self, step: int) -> bool:
        if self._first_of_few_epochs:
            return step > self._first_of_few_epochs
        return self._planned_end is not None and 100 * step > LATEST_RAMP_PERCENT * self._planned_end

    @property
    def _has_searched(self) -> bool:
        return self._climber.is_set_by_the_search and self.search.ladder is not None

    @property
    def _first_of_few_epochs(self) -> int | None:
        """Its steps, where they end the hold. A kept schedule has a decay of its own."""
        steps, end = self._shape.steps_per_epoch, self._planned_end
        if not (steps and end and self._has_searched) or self._config.keep_schedule:
            return None
        return steps if 100 * steps < LATEST_RAMP_PERCENT * end and end <= FEW_EPOCHS * steps else None

    # Checkpoints

    def state(self, step: int) -> ScheduleState:
        window = None if self._ending else self._window
        return {
            "plan": self.plan(),
            "policy": {
                **self.rule.state(),
                **self._adviser.state(),
                "level": self.level,
                "window": window.reason if window else None,
                "averaged": window.snapshots if window else 0,
                "ramp_start": None if self._ending else self.ramp_start,
                "climb": self._climber.state(),
            },
            "search": self.search.state(),
            "scale": self._planned_scale(step),
            "ending": self._ending_state(),
            "due": self.due,
        }

    def load(self, state: ScheduleState, policy: str, *, is_past_its_ramp: bool) -> None:
        """Into a new schedule. `policy` is the one that saved the state."""
        saved = state["policy"]
        self.due = state["due"]
        self.search.load(state["search"])
        has_lost_its_end = saved["ramp_start"] is not None and self._planned_end is None
        if policy != self._config.policy or has_lost_its_end:
            self.level = _level_reached(state, is_past_its_ramp=is_past_its_ramp)
        else:
            self.level = saved["level"]
            self.rule.load(saved, state["plan"])
            self._climber.load(saved["climb"])
            self._adviser.load(saved)
            self._window = None if saved["window"] is None else Window(saved["window"], saved["averaged"])
            goes_on = is_past_its_ramp and (self._planned_end or 0) > (state["plan"].get("total_steps") or 0)
            if saved["ramp_start"] is not None and self._planned_end is not None and not goes_on:
                self.ramp_start = saved["ramp_start"]
                self._ramp = Ramp(self.ramp_start - 1, self._planned_end)
        if is_past_its_ramp:
            self._adviser.note_interruption()

    def load_ending(self, state: EndingState) -> None:
        self.restart()
        self._ending = Ending(state["reason"], state["interval"], state["scale"], state["share"])
        self._ramp = Ramp(state["start"], state["end"])
        self.ramp_start = state["dropped_at"]
        if state["average_until"] is not None:
            self._window = Window(state["reason"], state["averaged"], state["average_until"])

    def _ending_state(self) -> EndingState | None:
        if self._ending is None or self._ramp is None:
            return None
        return {
            "start": self._ramp.start,
            "end": self._ramp.end,
            "reason": self._ending.reason,
            "scale": self._ending.scale,
            "share": self._ending.share,
            "interval": self._ending.interval,
            "average_until": self._window.last_step if self._window else None,
            "averaged": self._window.snapshots if self._window else 0,
            "dropped_at": self.ramp_start,
        }


def _level_reached(state: ScheduleState, *, is_past_its_ramp: bool) -> float:
    """At which another policy goes on. A ramp that is at zero would leave it nothing to train with."""
    level = state["policy"]["level"]
    climb = state["policy"]["climb"]
    if climb["phase"] == APPROACH or state["search"]["is_on"]:  # its rate was never meant to last
        return level
    return level * climb["level"] if is_past_its_ramp or not state["scale"] else state["scale"]
