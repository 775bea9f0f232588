"""Several rehearsals in, a rate and its range out. Each round has other batches. Nothing here sees a tensor."""

import math
from statistics import fmean

from .choice import STRIDE, Comparison, Limits

LONGEST = 4  # times the first round's trials
MOST_ROUNDS = 6
USUAL_TRIALS = 6  # of a round that starts near the best rate
# To either side. A few steps never tell exactly what suits a whole run, and only the scatter falls with more of them.
REACH = 1.7
SCATTER = 1.3
FURTHER_UNDER_SGD = 2  # upwards, since its first steps bear less than its later ones


class Rounds:
    def __init__(self, given: float, steps: int, *, uses_sgd: bool) -> None:
        """`steps` are those of the first round's trials."""
        self._given = given
        self._first_steps = steps
        self._uses_sgd = uses_sgd
        self.done: list[Comparison] = []

    @property
    def steps_taken(self) -> int:
        return sum(len(trial.losses) for one in self.done for trial in one.trials)

    def next_steps(self, affordable: float | None) -> int | None:
        """Of each trial in the next round, if there is one. A budget still pays for `affordable` steps."""
        if not self.done:
            return self._first_steps
        longest, last = LONGEST * self._first_steps, self.done[-1].steps
        steps = min(2 * last, longest) if self._telling() else longest  # a new head needs long to leave chance
        if affordable is None:
            return steps if len(self.done) == 1 and not self._telling() else None
        steps = min(steps, int(affordable / USUAL_TRIALS))
        return steps if steps >= last and len(self.done) < MOST_ROUNDS else None

    def next_limits(self) -> Limits:
        """Trials keep to one grid, so that the answer does not depend on the rate that the user happened to give."""
        start = self.done[-1].best_rate / STRIDE if self.done else self._given
        on_the_grid = float(STRIDE ** round(math.log(start, STRIDE)))
        # A turn only hints at harm where nothing is learnt, and then there is no answer anyway.
        return Limits(on_the_grid, may_rise=True, max_lr=math.inf, uses_sgd=self._uses_sgd, widest_turn=math.inf)

    def answer(self) -> tuple[float, float, float] | None:
        """The low end, the rate and the high end. `None` if no round has both learnt and found a limit."""
        if not (telling := self._telling()):
            return None
        estimates, steps = [one.estimate() for one in telling], sum(one.steps for one in telling)
        rate = math.exp(fmean([math.log(one.estimate()) * one.steps for one in telling]) * len(telling) / steps)
        reach = REACH * SCATTER ** math.sqrt(telling[0].steps / steps)
        high = rate * reach * (FURTHER_UNDER_SGD if self._uses_sgd else 1)
        return _typed(min(rate / reach, *estimates)), _typed(rate), _typed(max(high, *estimates))

    def lowest_harmful_rate(self) -> float | None:
        """In the longest trials that saw one."""
        return next(filter(None, (one.lowest_harmful_rate for one in reversed(self.done))), None)

    def _telling(self) -> list[Comparison]:
        return [one for one in self.done if one.has_learnt and one.has_both_sides]


def _typed(rate: float) -> float:
    return float(f"{rate:.2g}")
