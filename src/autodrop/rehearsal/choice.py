"""Losses in, a rate out: which rate to try next, and which to choose. Nothing here sees a tensor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ..checkpoint.schema import ChoiceState, Evidence
from .effect import HARM, RUIN, Baseline, Effect

SHORTEST_RUN = 100  # the trials would take longer than the run
OPEN_ENDED_LENGTH = 1000  # that such a run is taken to have
SHORTEST_TRIAL = 8
LONGEST_TRIAL = 100
MOST_TRIALS = 16
HIGHEST_RISE = 1000

STRIDE = 3
TURN = 30  # degrees, between the effects of one rate and of the next lower
GROWTH = 1.3  # of an effect that follows the one before
VALLEY = 0.85  # of the best gain
SHARE = 0.45  # the best rate for a few steps is too high for a whole run
SHARE_UNDER_SGD = 1.7  # whose first steps often bear far less than its later ones
ERRORS_TO_LOWER = 2  # by which another trial has to beat a sound one at the user's rate
KEPT_WITHIN = 2.5  # times the user's rate
KEPT_WITHIN_UNDER_SGD = 4.5


def trial_steps(run_steps: int) -> int:
    """Most rehearsals have three trials, which are to take no more than a fifth of the run."""
    return max(SHORTEST_TRIAL, min(round(math.sqrt(run_steps)), run_steps // 15, LONGEST_TRIAL))


def warmed_up(step: int, steps: int) -> float:
    """The share of its rate that a trial of so many steps has at this one."""
    return min(1.0, (step + 1) / (steps // 3))


@dataclass(frozen=True)
class Trial:
    rate: float  # of the group with the largest
    losses: Sequence[float]  # one for each step, or fewer if it was ruined


@dataclass(frozen=True)
class Limits:
    given: float
    may_fall: bool = True
    may_rise: bool = False
    min_lr: float | None = None
    max_lr: float | None = None
    uses_sgd: bool = False
    repeats_data: bool = False
    widest_turn: float = TURN  # of a sound trial's effect

    @property
    def highest(self) -> float:
        """That may be chosen."""
        return self.max_lr or self.given * (HIGHEST_RISE if self.may_rise else 1)

    @property
    def lowest(self) -> float:
        return min(self.given, self.min_lr or 0.0) if self.may_fall else self.given


class Comparison:
    def __init__(self, trials: Sequence[Trial], limits: Limits) -> None:
        """The first trial is at the rate zero, and the second at the user's."""
        self.trials = trials
        self._limits = limits
        self._baseline = Baseline(trials[0].losses)
        self._tried = [self._baseline.effect(trial.rate, trial.losses) for trial in trials[1:]]
        self._effects = sorted(self._tried, key=lambda effect: effect.rate)
        self._sound = _sound(self._effects, limits.widest_turn)
        self._too_high = self._effects[len(self._sound) :]
        self.has_learnt = any(effect.learns for effect in self._sound)
        self._best = max(self._sound, key=lambda effect: effect.gain if self.has_learnt else effect.rate, default=None)

    @property
    def steps(self) -> int:
        return len(self._baseline.losses)

    @property
    def best_rate(self) -> float:
        return (self._best or self._effects[0]).rate

    @property
    def lowest_harmful_rate(self) -> float | None:
        return next((effect.rate for effect in self._too_high if effect.harms), None)

    @property
    def is_cut_short(self) -> bool:
        return self.next_rate() is not None

    @property
    def has_both_sides(self) -> bool:
        """Whether a lower and a higher rate than the best were seen to be worse."""
        return self._has_a_floor() and (bool(self._too_high) or self._effects[-1].gain < self._rim())

    def estimate(self) -> float:
        """Of the best rate for the whole run."""
        return min(self._estimate()[1], (self.lowest_harmful_rate or math.inf) / STRIDE)

    def next_rate(self) -> float | None:
        """`None` once the trials are enough."""
        limits, lowest, highest = self._limits, self._effects[0], self._effects[-1]
        if len(self._tried) + 1 >= MOST_TRIALS:
            return None
        if limits.may_fall and not self._has_a_floor():
            return lowest.rate / (STRIDE**2 if -lowest.gain > RUIN else STRIDE)
        if (best := self._best) is None:
            return None
        ceiling = limits.max_lr or STRIDE * limits.highest
        if limits.may_rise and not self._too_high and highest.gain >= self._rim() and highest.rate * 1.01 < ceiling:
            return min(ceiling, STRIDE * highest.rate)
        above = min((effect.rate for effect in self._effects if effect.rate > best.rate), default=0.0)
        return STRIDE * best.rate if above > 2 * STRIDE * best.rate else None

    def rate(self) -> float:
        """Most users' rates are about right, so theirs stays unless the estimate is far from it."""
        limits, given, estimate = self._limits, self._limits.given, self.estimate()
        own, best = self._tried[0], self._best
        if best is None or own not in self._sound:
            estimate = min(estimate, given)
        elif given < best.rate and (self.has_learnt or _any_follows(self._sound)):
            estimate = max(given, min(estimate, best.rate))
        else:
            estimate = min(given, estimate) if best.beats(own, ERRORS_TO_LOWER) and best.rate < given else given
        kept_above = KEPT_WITHIN_UNDER_SGD if limits.uses_sgd and not own.harms else KEPT_WITHIN
        if given / kept_above <= estimate <= given * KEPT_WITHIN:
            return given
        return min(max(limits.lowest, float(f"{estimate:.2g}")), limits.highest)

    def choice(self) -> ChoiceState:
        start, unit = self._baseline.loss, self._baseline.unit
        losses = {0.0: start, **{one.rate: start - one.gain * unit if one.falls else None for one in self._tried}}
        return {
            "given": self._limits.given,
            "rate": self.rate(),
            "evidence": self._estimate()[0],
            "trials": [{"rate": rate, "loss": loss} for rate, loss in losses.items()],
            "steps": self.steps,
            "is_cut_short": self.is_cut_short,
        }

    def _rim(self) -> float:
        return VALLEY * self._best.gain if self._best and self.has_learnt else -math.inf

    def _has_a_floor(self) -> bool:
        """Whether a still lower rate would only do less."""
        if len(self._sound) < 2:
            return False
        lowest, second = self._sound[:2]
        if self.has_learnt and second.turn_from(lowest) <= TURN:
            return lowest.gain < self._rim()
        is_slight = all(effect.size <= HARM and not effect.learns for effect in (lowest, second))
        is_rounding = is_slight and second.size <= GROWTH * lowest.size
        return (is_rounding or _any_follows(self._sound)) and not lowest.beats(second)

    def _estimate(self) -> tuple[Evidence, float]:
        share = SHARE_UNDER_SGD if self._limits.uses_sgd else SHARE
        if self._best is None:
            return "harm", self._effects[0].rate / STRIDE**2
        if self._too_high and self._best is self._sound[-1]:
            # To leave a plateau takes all the rate that is sound. A run that repeats its data would overfit at that.
            is_lowered = self.has_learnt or self._limits.repeats_data
            return "valley" if self.has_learnt else "harm", self._edge() * (share if is_lowered else 1)
        if not self.has_learnt:
            return "none", self._limits.given
        depths = [(effect.gain - self._rim(), effect.rate) for effect in self._sound if effect.gain > self._rim()]
        return "valley", share * math.exp(sum(d * math.log(rate) for d, rate in depths) / sum(d for d, _ in depths))

    def _edge(self) -> float:
        """The highest sound rate, moved by up to half a stride for how near its turn was to the limit."""
        *lower, last = self._sound
        before, after = last.turn_from(lower[-1]) if lower else 0.0, self._too_high[0].turn_from(last)
        way = min(1.0, max(0.0, (TURN - before) / max(1.0, after - before)))
        return float(last.rate * STRIDE ** (way - 0.5))


def _sound(effects: list[Effect], widest_turn: float) -> list[Effect]:
    """Those below the first that does harm, or is erratic: it turns away from the one before, and is no better.

    A new head stays at chance for longer than a trial, at its best rate and also at one that wipes its encoder out.
    But only a sound rate does to each batch's loss what a lower one does. Effects that are mere rounding turn too, so
    none is erratic until one has followed another.
    """
    for index, effect in enumerate(effects):
        lower = effects[index - 1]
        is_erratic = _any_follows(effects[:index]) and effect.turn_from(lower) > widest_turn and not effect.beats(lower)
        if effect.harms or is_erratic:
            return effects[:index]
    return effects


def _any_follows(effects: list[Effect]) -> bool:
    return any(one.turn_from(lower) <= TURN and one.size > GROWTH * lower.size for lower, one in pairwise(effects))
