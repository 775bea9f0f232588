"""Owns the level of the rate. In a run with no probe, it decides by the angle when the climb takes a rung."""

import math

from ..checkpoint.schema import ClimbState
from ..config import AutoDropConfig, may_rise
from .auto import usual_interval, whole_span
from .climb import APPROACH, EXPLORE, FIRST_LEVEL, RUNG, SEARCHED, SETTLED, UNJUDGED_STEPS, Climb, NoiseShare
from .noise import noise_share
from .values import ROUNDING, Decision, Measurement, RunShape, UserRate

# A shorter run would be half over before its rungs were judged.
SHORTEST_RUN = 100
# Given longer spans, weight decay makes a well-tuned run bounce too.
LONGEST_APPROACH_INTERVAL = 20
# With no known length, the run may be short, and the time on a low rung is all but lost. One for each low rung.
OPEN_ENDED_RUNG_INTERVALS = {FIRST_LEVEL: 3, FIRST_LEVEL * RUNG: 6}
# Later on, data that comes round again looks like travel.
LATEST_RISE_PERCENT = 50
HIGHEST_LEVEL_TO_FIND_LR = 1000


class Climber:
    def __init__(self, config: AutoDropConfig, shape: RunShape, *, hold_interval: int) -> None:
        self._total = shape.total_steps
        self._momentum = shape.momentum
        self._span = whole_span(shape)
        self._max_lr = config.max_lr
        self._highest_level = HIGHEST_LEVEL_TO_FIND_LR if config.find_lr else 1.0
        self._may_rise = may_rise(config)
        self._observes = config.observe
        self._may_climb = config.policy == "auto" and (self._total or SHORTEST_RUN) >= SHORTEST_RUN
        self._approaches = config.early_drop
        self._keeps_schedule = config.keep_schedule
        self._hold_interval = hold_interval
        self._usual_approach_interval = min(usual_interval(shape), LONGEST_APPROACH_INTERVAL)
        self._climb = Climb()

    @property
    def is_climbing(self) -> bool:
        return self._climb.phase in (APPROACH, EXPLORE)

    @property
    def is_approaching(self) -> bool:
        return self._climb.phase == APPROACH

    @property
    def is_set_by_the_search(self) -> bool:
        return self._climb.phase == SEARCHED

    @property
    def is_on_a_lower_rung(self) -> bool:
        """From which no ramp may start."""
        return self.is_approaching and self._climb.level < 1

    def level(self, user: UserRate) -> float:
        return min(self._climb.level, self._ceiling(user))

    def level_at(self, user: UserRate, step: int) -> float:
        """With the glide from the rung before."""
        return min(self._climb.level_at(step), self._ceiling(user))

    def capped(self, user: UserRate, scale: float) -> float:
        return scale if self._max_lr is None else min(scale, self._ceiling(user))

    def approach_interval(self) -> int:
        intervals = OPEN_ENDED_RUNG_INTERVALS if self._total is None else {}
        return intervals.get(self._climb.level, self._usual_approach_interval)

    def first_snapshot(self, user: UserRate) -> int:
        return max(self._climb.reached_at, user.warmup_steps)

    def must_give_up(self, user: UserRate, step: int) -> bool:
        """Measuring that restarts again and again must not keep the rate low."""
        if not self.is_approaching:
            return False
        is_overdue = step > self.first_snapshot(user) + 3 * self._span * self.approach_interval()
        return is_overdue or (self._climb.level < 1 and self._is_late(step)) or not self._approaches

    def start(self, *, may_warm_up: bool) -> None:
        if self._observes or not self._may_climb or not (self._approaches or self._may_rise):
            self._climb = Climb()
            return
        # A warm-up or a kept schedule is the user's own way up, and leaves only the top rung to judge.
        level = FIRST_LEVEL if self._approaches and not (may_warm_up or self._keeps_schedule) else 1.0
        self._climb = Climb(APPROACH if self._approaches else EXPLORE, level, level, reached_at=UNJUDGED_STEPS)

    def go_to(self, level: float, left_at: int, reached_at: int) -> None:
        """From the rate zero, to the level that the search found."""
        self._climb = Climb(SEARCHED, level, 0.0, left_at, reached_at)

    def restart(self) -> None:
        self._climb.shares = []

    def settle(self) -> None:
        if self.is_climbing:
            self._climb.phase = SETTLED

    def step_back(self) -> None:
        self._climb.step_back()

    def judge(self, user: UserRate, step: int, measurement: Measurement, measured: int) -> Decision:
        """Take the angle of a climb that has not settled. `measured` counts the intervals behind it."""
        if self.must_give_up(user, step):
            return self._give_up(
                step, "the angle could not judge it in time" if self._approaches else "early_drop is off"
            )
        if measured < 2:
            return Decision()
        wholeness = min(1.0, measured / (2 * self._span))
        steps = wholeness * self._span * self._interval()
        if measurement.angle is None:
            return self._give_up(step, "the weights do not move, so there is no angle")
        noise = NoiseShare(noise_share(measurement.angle, steps, self._momentum), steps, wholeness)
        if self._climb.phase == APPROACH:
            return self._approach(user, step, noise)
        return self._explore(user, step, noise)

    def reconsider(self, user: UserRate, step: int, share: float) -> Decision | None:
        """A stop is not final. `share` is that of several whole spans."""
        noise = NoiseShare(share, self._span * self._hold_interval, wholeness=1.0)
        if self._climb.phase != SETTLED or self._why_no_rise(user, step, noise):
            return None
        self._climb.phase = EXPLORE
        return self._explore(user, step, noise)

    def state(self) -> ClimbState:
        climb = self._climb
        return {
            "phase": climb.phase,
            "level": climb.level,
            "previous_level": climb.previous_level,
            "left_at": climb.left_at,
            "reached_at": climb.reached_at,
            "shares": list(climb.shares),
        }

    def load(self, state: ClimbState) -> None:
        if not self._observes:
            glide = state["previous_level"], state["left_at"], state["reached_at"]
            self._climb = Climb(state["phase"], state["level"], *glide, list(state["shares"]))

    def _ceiling(self, user: UserRate) -> float:
        """Below 1 where a resume has brought back a learning rate above `max_lr`."""
        if self._max_lr is None:
            return self._highest_level
        if not user.rate or math.isclose(user.rate, self._max_lr, rel_tol=ROUNDING):
            return 1.0
        level = self._max_lr / user.rate
        return level if level * user.rate <= self._max_lr else math.nextafter(level, 0)

    def _approach(self, user: UserRate, step: int, noise: NoiseShare) -> Decision:
        self._climb.shares = [*self._climb.shares, noise.share][-self._span :]
        is_whole = noise.wholeness == 1
        if is_whole and self._climb.bounces_beyond_doubt():
            reason = f"the weights bounced, with a noise share of {noise.share:.2f}"
            return Decision("saturated", reason, is_saturation=True)
        # Time on the first rung is all but lost to a user whose rate was right, so only bouncing keeps it there.
        may_leave = noise.rules_out_bouncing if self._climb.level == FIRST_LEVEL else noise.shows_travel
        if not (is_whole or may_leave):
            return Decision()
        how = "travelled" if noise.shows_travel else "did not clearly bounce"
        reason = f"the weights {how}, with a noise share of {noise.share:.2f}"
        if self._climb.level < 1:
            return self._rise(step, self._climb.level * RUNG, reason)
        restarts = self.approach_interval() != self._hold_interval
        if self._ceiling(user) <= 1:
            self._climb.phase = SETTLED
            return Decision("settled", reason, restarts=restarts, settles=True)
        self._climb.phase = EXPLORE
        return Decision(restarts=True) if restarts else self._explore(user, step, noise)

    def _explore(self, user: UserRate, step: int, noise: NoiseShare) -> Decision:
        why_not = self._why_no_rise(user, step, noise)
        if why_not is None:
            level = min(self._climb.next_level(noise.share), self._ceiling(user))
            return self._rise(step, level, f"the weights travelled, with a noise share of {noise.share:.2f}")
        if noise.wholeness < 1 and not self._is_late(step):
            return Decision()
        self._climb.phase = SETTLED
        return Decision("settled", why_not, settles=True)

    def _why_no_rise(self, user: UserRate, step: int, noise: NoiseShare) -> str | None:
        if self._climb.level >= self._ceiling(user):
            return "it may go no higher"
        if self._is_late(step):
            return f"it does not rise after {LATEST_RISE_PERCENT}% of the run"
        return None if noise.proves_travel else f"noise has taken over, with a share of {noise.share:.2f}"

    def _rise(self, step: int, level: float, reason: str) -> Decision:
        self._climb.rise(level, step, self._interval())
        return Decision("climb", reason, restarts=True)

    def _give_up(self, step: int, reason: str) -> Decision:
        """Without an angle, nothing speaks against the user's rate."""
        restarts = self._climb.phase == APPROACH or self._climb.level < 1
        if self._climb.level < 1:
            self._climb.rise(1.0, step, self._interval())
        self._climb.phase = SETTLED
        return Decision("settled", reason, restarts=restarts, settles=True)

    def _interval(self) -> int:
        return self.approach_interval() if self._climb.phase == APPROACH else self._hold_interval

    def _is_late(self, step: int) -> bool:
        return self._total is not None and 100 * step > LATEST_RISE_PERCENT * self._total
