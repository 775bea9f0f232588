"""Losses in, a rate out: which rate to try next, and which to choose. Nothing here sees a tensor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

from ..checkpoint.schema import ChoiceState, Evidence

SHORTEST_RUN = 100  # the trials would take longer than the run
OPEN_ENDED_LENGTH = 1000  # that such a run is taken to have
SHORTEST_TRIAL = 12
LONGEST_TRIAL = 100
MOST_TRIALS = 16

STRIDE = 3
VALLEY = 0.75  # of the best gain
ERRORS = 2  # by which a gain, or harm, has to differ from zero
# Shares of the loss.
STILL = 0.003
HARM = 0.03
RUIN = 0.25  # is harm however much the losses scatter
# The best rate for a few steps is too high for a whole run, except under SGD.
SHARE_OF_THE_VALLEY = 0.45
SHARE_OF_THE_HARM = 1 / 15
KEPT_WITHIN = 2.5  # times the user's rate
HIGHEST_RISE = 1000


def trial_steps(run_steps: int) -> int:
    return min(max(SHORTEST_TRIAL, round(math.sqrt(run_steps))), LONGEST_TRIAL)


def warmed_up(step: int, steps: int) -> float:
    """The share of its rate that a trial of so many steps has at this one."""
    return min(1.0, (step + 1) / (steps // 3))


@dataclass(frozen=True)
class Trial:
    rate: float  # of the group with the largest
    losses: Sequence[float]  # one for each step, or fewer if it diverged


@dataclass(frozen=True)
class Limits:
    given: float
    may_fall: bool = True
    may_rise: bool = False
    min_lr: float | None = None
    max_lr: float | None = None
    uses_sgd: bool = False

    @property
    def highest(self) -> float:
        """That may be chosen."""
        return self.max_lr or self.given * (HIGHEST_RISE if self.may_rise else 1)

    @property
    def lowest(self) -> float:
        return min(self.given, self.min_lr or 0.0) if self.may_fall else self.given


@dataclass(frozen=True)
class _Score:
    """A trial against the one at the rate zero, batch for batch, so that all cancels but what the rate did."""

    rate: float
    gain: float  # by how much its losses were lower, over its second half
    error: float
    change: float  # the largest in any loss


class Comparison:
    def __init__(self, trials: Sequence[Trial], limits: Limits) -> None:
        """The first trial is at the rate zero. Steps at which its loss is not finite count for none."""
        self._trials = trials
        self._limits = limits
        baseline = trials[0].losses
        self._steps = [step for step, loss in enumerate(baseline) if math.isfinite(loss)]
        self._scored = self._steps[len(self._steps) // 2 :]
        self._loss = fmean(baseline[step] for step in self._scored)
        # A constant in the loss says nothing of how far that can move, and may also bring it to zero.
        scatter = stdev(baseline[step] for step in self._steps)
        self.unit = min(max(scatter, abs(self._loss)), max(1.0, 100 * scatter))
        self._scores = sorted(map(self._score, trials[1:]), key=lambda score: score.rate)
        has_learnt = any(score.gain > ERRORS * score.error for score in self._scores)
        self._rim = VALLEY * max(score.gain for score in self._scores) if has_learnt else None

    def next_rate(self) -> float | None:
        """`None` once the trials are enough."""
        limits = self._limits
        if not self._scores:
            return limits.given
        if len(self._trials) >= MOST_TRIALS:
            return None
        lowest, highest = self._scores[0], self._scores[-1]
        higher = min(STRIDE * highest.rate, limits.max_lr or STRIDE * HIGHEST_RISE * limits.given)
        has_room = higher > highest.rate * 1.01
        if len(self._scores) == 1 and has_room:
            return higher
        is_too_low = self._rim is not None and 0 < lowest.gain < self._rim
        if limits.may_fall and not is_too_low and lowest.change > STILL * self.unit:
            return lowest.rate / STRIDE
        is_too_high = self._harms(highest) if self._rim is None else highest.gain < self._rim
        return higher if has_room and not is_too_high and (limits.may_rise or self.rate() < limits.given) else None

    def rate(self) -> float:
        """Most users' rates are about right, so theirs stays unless the estimate is far from it."""
        limits = self._limits
        _, estimate = self._estimate()
        if estimate is None or abs(math.log(estimate / limits.given)) <= math.log(KEPT_WITHIN):
            return limits.given
        return min(max(limits.lowest, float(f"{estimate:.2g}")), limits.highest)

    def choice(self, *, is_cut_short: bool) -> ChoiceState:
        gains = {score.rate: score.gain for score in self._scores}
        losses = ((trial.rate, self._loss - gains.get(trial.rate, 0.0)) for trial in self._trials)
        return {
            "given": self._limits.given,
            "rate": self.rate(),
            "evidence": self._estimate()[0],
            "trials": [{"rate": rate, "loss": loss if math.isfinite(loss) else None} for rate, loss in losses],
            "steps": len(self._trials[0].losses),
            "is_cut_short": is_cut_short,
        }

    def _estimate(self) -> tuple[Evidence, float | None]:
        if self._rim is not None:  # the middle of the valley is steadier than its deepest point
            depths = [(score.gain - self._rim, score.rate) for score in self._scores if score.gain > self._rim]
            middle = math.exp(sum(depth * math.log(rate) for depth, rate in depths) / sum(d for d, _ in depths))
            return "valley", middle * (1 if self._limits.uses_sgd else SHARE_OF_THE_VALLEY)
        harmful = next(filter(self._harms, self._scores), None)
        if harmful is None:
            return "none", None
        if harmful.rate <= self._limits.given:
            return "harm", harmful.rate * SHARE_OF_THE_HARM
        # A new head stays at chance for a while also at its best rate, and at a lower one for good.
        return "harm", max(self._limits.given, min(harmful.rate, self._end_of_the_gains()) * SHARE_OF_THE_HARM)

    def _end_of_the_gains(self) -> float:
        """An encoder that a rate has wiped out still scores chance, so only a far higher one shows harm."""
        best = max(self._scores, key=lambda score: score.gain)
        losers = (score.rate for score in self._scores if score.rate > best.rate and score.gain < 0)
        return next(losers, math.inf) if best.gain > STILL * self.unit else math.inf

    def _harms(self, score: _Score) -> bool:
        return -score.gain > min(max(HARM * self.unit, ERRORS * score.error), RUIN * self.unit)

    def _score(self, trial: Trial) -> _Score:
        baseline = self._trials[0].losses
        if len(trial.losses) < len(baseline):
            return _Score(trial.rate, -math.inf, 0.0, math.inf)
        gains = [baseline[step] - trial.losses[step] for step in self._scored]
        change = max(abs(baseline[step] - trial.losses[step]) for step in self._steps)
        return _Score(trial.rate, fmean(gains), stdev(gains) / math.sqrt(len(gains)), change)
