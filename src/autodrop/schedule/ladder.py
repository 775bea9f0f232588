"""The rule of the search, as a function of the scores so far: which rate to try next, and which to settle on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

# Times the user's rate.
FIRST_RUNG = 1 / 128
FINE_RUNGS_FROM = 1 / 8
HIGHEST_RUNG = 4
HIGHEST_RUNG_TO_FIND_LR = 4096

MOST_RUNGS = 15
RETREAT = 8
MOST_RETREATS = 4
PATIENCE = 8  # times the best rung's rate

# Shares of the score.
STILL = 0.0003
STIRRED = 0.005
PLATEAU = 0.01
HARM = 0.03
BLOW_UP = 0.2
HASTE = 0.2

VALLEY = 0.25  # of the fall, above the best score
# Of the rate in the valley's middle.
SHARE_PER_WIDTH = 1 / 20
LARGEST_SHARE = 1 / 5
SGD_SHARE = 1 / 2
PLATEAU_SHARE = 1 / 6  # of the first rate that did harm

# Factors from the user's rate.
CLEARLY_ABOVE = 1.5
KEPT_WITHIN = 2
TRUSTED_FROM = 5


@dataclass(frozen=True)
class Rung:
    """Some steps at one rate, and the probe's loss at their mean weights, which is infinite if they diverged."""

    rate: float
    score: float


@dataclass(frozen=True)
class Limits:
    user_rate: float
    may_rise: bool  # and settle above the user's rate
    max_lr: float | None
    uses_sgd: bool

    @property
    def highest_rung(self) -> float:
        highest = self.user_rate * (HIGHEST_RUNG_TO_FIND_LR if self.may_rise else HIGHEST_RUNG)
        return min(highest, self.max_lr or math.inf)


@dataclass(frozen=True)
class Ladder:
    start: float  # the score of the first weights
    rungs: tuple[Rung, ...] = ()

    def with_rung(self, rung: Rung) -> "Ladder":
        return replace(self, rungs=(*self.rungs, rung))

    @cached_property
    def climbed(self) -> tuple[Rung, ...]:
        """The rungs that count: not first ones that changed the score by much, nor one that was tried again."""
        for index, rung in enumerate(self.rungs):
            change = (rung.score - self.start) / abs(self.start)
            if change <= HARM and (change >= -HASTE or index >= MOST_RETREATS):
                rungs = self.rungs[index:]
                return (*(rung for rung, after in pairwise(rungs) if after.rate != rung.rate), rungs[-1])
        return ()

    @cached_property
    def best(self) -> Rung:
        return min((Rung(0.0, self.start), *self.climbed), key=lambda rung: rung.score)

    @property
    def has_new_best(self) -> bool:
        return bool(self.rungs) and self.best is self.rungs[-1]

    @property
    def is_on_a_plateau(self) -> bool:
        return self.start - self.best.score < max(PLATEAU * abs(self.start), 2 * self._noise)

    @property
    def must_undo(self) -> bool:
        """The latest rung."""
        return not self.climbed or self._excess(self.rungs[-1]) > HARM

    @property
    def has_blown_up(self) -> bool:
        return bool(self.rungs) and self._excess(self.rungs[-1]) > BLOW_UP

    def is_scouting(self, limits: Limits) -> bool:
        """At a rate far above the one that the run would go on with, which may do harm that the probe does not show."""
        usable = HIGHEST_RUNG * max(limits.user_rate, self.settled_rate(limits))
        return limits.may_rise and bool(self.rungs) and self.rungs[-1].rate > usable

    def keeps_the_weights(self, limits: Limits) -> bool:
        """Of the latest rung."""
        return self.has_new_best and not self.is_scouting(limits)

    def kept_score(self, limits: Limits) -> float:
        """Of the weights that the search would go back to."""
        earlier = (Ladder(self.start, self.rungs[:count]) for count in range(len(self.rungs), 0, -1))
        return next((ladder.best.score for ladder in earlier if ladder.keeps_the_weights(limits)), self.start)

    def next_rate(self, limits: Limits) -> float | None:
        """`None` once the search is over."""
        if not self.rungs:
            return min(FIRST_RUNG * limits.user_rate, limits.highest_rung)
        latest = self.rungs[-1].rate
        if not self.climbed:
            return latest / RETREAT if len(self.rungs) <= MOST_RETREATS else None
        if len(self.rungs) >= MOST_RUNGS:
            return None
        if self.has_blown_up and latest < limits.user_rate and self._excess(self.rungs[-2]) <= HARM:
            return latest  # a bad batch may have done it
        if latest >= limits.highest_rung or self._has_seen_enough(limits):
            return None
        moved = max(abs(rung.score - self.start) for rung in self.climbed) / abs(self.start)
        is_far_below = self.has_new_best and latest < FINE_RUNGS_FROM * limits.user_rate
        rate = latest * (8 if moved < STILL else 4 if moved < STIRRED or is_far_below else 2)
        return min(rate, limits.user_rate if latest < limits.user_rate else limits.highest_rung, limits.highest_rung)

    def settled_rate(self, limits: Limits) -> float:
        """Most users' rates are about right, so the estimate counts only where it is far from theirs."""
        user_rate = limits.user_rate
        if (estimate := self.estimate(limits)) is None:
            return user_rate
        if estimate < user_rate and not self._speaks_against(user_rate):
            return user_rate
        if estimate > user_rate and not limits.may_rise:
            return user_rate
        distance = abs(math.log(estimate / user_rate))
        if distance <= math.log(KEPT_WITHIN):
            return user_rate
        trust = min(1.0, distance / math.log(TRUSTED_FROM)) ** 2
        return float(f"{user_rate * (estimate / user_rate) ** trust:.2g}")

    def estimate(self, limits: Limits) -> float | None:
        """Of the best rate for a whole run, which is well below the best one for a few steps."""
        if self.is_on_a_plateau:
            return None if self._first_harm is None else self._first_harm.rate * PLATEAU_SHARE
        middle = self._middle * (2 if self.has_new_best else 1)  # the valley then goes on past the ladder
        if limits.uses_sgd:
            return middle * SGD_SHARE
        # A sudden fall is the end of a plateau, which even a rate that is far too high leaves sooner.
        width = self._middle / self._halfway_rate
        return middle * min(SHARE_PER_WIDTH * width, LARGEST_SHARE)

    def _has_seen_enough(self, limits: Limits) -> bool:
        latest = self.rungs[-1]
        if self.has_blown_up:
            return True
        if self.is_on_a_plateau:
            return not limits.may_rise and latest.rate >= limits.user_rate
        if self._first_harm is None and latest.rate < limits.user_rate:
            return False
        if not limits.may_rise and self.best.rate >= CLEARLY_ABOVE * limits.user_rate:
            return True
        harms_twice = len(self.climbed) > 1 and all(self._excess(rung) > HARM for rung in self.climbed[-2:])
        return harms_twice or latest.rate >= PATIENCE * self.best.rate

    def _speaks_against(self, user_rate: float) -> bool:
        if self._first_harm is None:
            return False
        if self.is_on_a_plateau:
            return self._first_harm.rate < user_rate
        return not self.has_new_best and max(self._middle, self.best.rate) < CLEARLY_ABOVE * user_rate

    def _excess(self, rung: Rung) -> float:
        """Over the best score. A loss may come close to zero, or pass it, so the fall can stand in for its size."""
        return (rung.score - self.best.score) / max(abs(self.best.score), self.start - self.best.score)

    @property
    def _first_harm(self) -> Rung | None:
        return next((rung for rung in self.climbed if self._excess(rung) > HARM), None)

    @property
    def _noise(self) -> float:
        """The most by which a harmless rung is above both of its neighbours. Rounding to bf16 alone can make it 1%."""
        scores = [self.start, *(rung.score for rung in self.climbed if self._excess(rung) <= HARM)]
        return max((scores[i] - max(scores[i - 1], scores[i + 1]) for i in range(1, len(scores) - 1)), default=0.0)

    @property
    def _middle(self) -> float:
        """The mean rate of the rungs near the best score, which is steadier than the best one's."""
        rim = self.best.score + VALLEY * (self.start - self.best.score)
        depths = [(rim - rung.score, math.log(rung.rate)) for rung in self.climbed if rung.score < rim]
        return math.exp(sum(depth * rate for depth, rate in depths) / sum(depth for depth, _ in depths))

    @property
    def _halfway_rate(self) -> float:
        """At which the score had made half of its fall."""
        halfway = (self.start + self.best.score) / 2
        before = Rung(self.climbed[0].rate / 2, self.start)
        for rung in self.climbed:
            if rung.score <= halfway:
                break
            before = rung
        return float(
            before.rate * (rung.rate / before.rate) ** ((before.score - halfway) / (before.score - rung.score))
        )
