"""Decides when the climb takes a rung, and when it is over."""

import math

from ..config import AutoDropConfig
from .base import Decision, Measurement, RunShape, UserRate
from .climb import APPROACH, EXPLORE, FIRST_LEVEL, RUNG, SETTLED, UNJUDGED_STEPS, Climb, NoiseShare
from .noise import noise_share

# A shorter run would be half over before its rungs were judged.
SHORTEST_RUN = 100
# Given longer spans, weight decay makes a well-tuned run bounce too.
LONGEST_APPROACH_INTERVAL = 20
# With no known length, the run may be short, and the time on a low rung is all but lost. One for each low rung.
OPEN_ENDED_RUNG_INTERVALS = {FIRST_LEVEL: 3, FIRST_LEVEL * RUNG: 6}
# Later on, data that comes round again looks like travel.
LATEST_RISE_PERCENT = 50


class Climber:
    def __init__(
        self, config: AutoDropConfig, run: RunShape, span: int, *, usual_interval: int, hold_interval: int
    ) -> None:
        self._total, self._momentum, self._span, self._max_lr = run.total_steps, run.momentum, span, config.max_lr
        self._may_climb = not config.observe and (run.total_steps or SHORTEST_RUN) >= SHORTEST_RUN
        self._approaches, self._keeps_schedule = config.early_drop, config.keep_schedule
        self._hold_interval = hold_interval
        self._usual_approach_interval = min(usual_interval, LONGEST_APPROACH_INTERVAL)

    def start(self, *, may_warm_up: bool) -> Climb:
        if not self._may_climb or not (self._approaches or self._max_lr):
            return Climb()
        # A warm-up or a kept schedule is the user's own way up, and leaves only the top rung to judge.
        level = FIRST_LEVEL if self._approaches and not (may_warm_up or self._keeps_schedule) else 1.0
        return Climb(APPROACH if self._approaches else EXPLORE, level, level, reached_at=UNJUDGED_STEPS)

    def approach_interval(self, climb: Climb) -> int:
        intervals = OPEN_ENDED_RUNG_INTERVALS if self._total is None else {}
        return intervals.get(climb.level, self._usual_approach_interval)

    def ceiling(self, user: UserRate) -> float:
        if self._max_lr is None or not 0 < user.rate < self._max_lr:
            return 1.0
        level = self._max_lr / user.rate
        return level if level * user.rate <= self._max_lr else math.nextafter(level, 0)

    def must_give_up(self, climb: Climb, user: UserRate, step: int) -> bool:
        """Measuring that restarts again and again must not keep the rate low."""
        if climb.phase != APPROACH:
            return False
        is_overdue = step > climb.first_snapshot(user.warmup_steps) + 3 * self._span * self.approach_interval(climb)
        return is_overdue or (climb.level < 1 and self._is_late(step)) or not self._approaches

    def judge(self, climb: Climb, user: UserRate, step: int, measurement: Measurement, measured: int) -> Decision:
        """Take the angle of a climb that has not settled. `measured` counts the intervals behind it."""
        if self.must_give_up(climb, user, step):
            return self._give_up(
                climb, step, "the angle could not judge it in time" if self._approaches else "early_drop is off"
            )
        if measured < 2:
            return Decision()
        wholeness = min(1.0, measured / (2 * self._span))
        steps = wholeness * self._span * self._interval(climb)
        if measurement.angle is None:
            return self._give_up(climb, step, "the weights do not move, so there is no angle")
        noise = NoiseShare(noise_share(measurement.angle, steps, self._momentum), steps, wholeness, measurement.scatter)
        if climb.phase == APPROACH:
            return self._approach(climb, user, step, noise)
        return self._explore(climb, user, step, noise)

    def reconsider(self, climb: Climb, user: UserRate, step: int, share: float) -> Decision | None:
        """A stop is not final. `share` is that of several whole spans."""
        noise = NoiseShare(share, self._span * self._hold_interval, wholeness=1.0)
        if climb.phase != SETTLED or self._why_no_rise(climb, user, step, noise):
            return None
        climb.phase = EXPLORE
        return self._explore(climb, user, step, noise)

    def _approach(self, climb: Climb, user: UserRate, step: int, noise: NoiseShare) -> Decision:
        climb.shares = [*climb.shares, noise.share][-self._span :]
        is_whole = noise.wholeness == 1
        if is_whole and climb.bounces_beyond_doubt():
            reason = f"the weights bounced, with a noise share of {noise.share:.2f}"
            return Decision("saturated", reason, is_saturation=True)
        if noise.is_past_the_best_rate:
            reason = f"noise took over below your rate, with a share of {noise.share:.2f} ± {noise.scatter:.3f}"
            return Decision("saturated", reason, is_saturation=True)
        # Time on the first rung is all but lost to a user whose rate was right, so only bouncing keeps it there.
        may_leave = noise.rules_out_bouncing if climb.level == FIRST_LEVEL else noise.shows_travel
        if not (is_whole or may_leave):
            return Decision()
        how = "travelled" if noise.shows_travel else "did not clearly bounce"
        reason = f"the weights {how}, with a noise share of {noise.share:.2f}"
        if climb.level < 1:
            return self._rise(climb, step, climb.level * RUNG, reason)
        restarts = self.approach_interval(climb) != self._hold_interval
        if self.ceiling(user) == 1:
            climb.phase = SETTLED
            return Decision("settled", reason, restarts=restarts, settles=True)
        climb.phase = EXPLORE
        return Decision(restarts=True) if restarts else self._explore(climb, user, step, noise)

    def _explore(self, climb: Climb, user: UserRate, step: int, noise: NoiseShare) -> Decision:
        why_not = self._why_no_rise(climb, user, step, noise)
        if why_not is None:
            level = min(climb.next_level(noise.share), self.ceiling(user))
            return self._rise(climb, step, level, f"the weights travelled, with a noise share of {noise.share:.2f}")
        if noise.wholeness < 1 and not self._is_late(step):
            return Decision()
        climb.phase = SETTLED
        return Decision("settled", why_not, settles=True)

    def _why_no_rise(self, climb: Climb, user: UserRate, step: int, noise: NoiseShare) -> str | None:
        if climb.level >= self.ceiling(user):
            return "it may go no higher"
        if self._is_late(step):
            return f"it does not rise after {LATEST_RISE_PERCENT}% of the run"
        return None if noise.proves_travel else f"noise has taken over, with a share of {noise.share:.2f}"

    def _rise(self, climb: Climb, step: int, level: float, reason: str) -> Decision:
        climb.rise(level, step, self._interval(climb))
        return Decision("climb", reason, restarts=True)

    def _give_up(self, climb: Climb, step: int, reason: str) -> Decision:
        """Without an angle, nothing speaks against the user's rate."""
        restarts = climb.phase == APPROACH or climb.level < 1
        if climb.level < 1:
            climb.rise(1.0, step, self._interval(climb))
        climb.phase = SETTLED
        return Decision("settled", reason, restarts=restarts, settles=True)

    def _interval(self, climb: Climb) -> int:
        return self.approach_interval(climb) if climb.phase == APPROACH else self._hold_interval

    def _is_late(self, step: int) -> bool:
        return self._total is not None and 100 * step > LATEST_RISE_PERCENT * self._total
