"""Suggests another rate for the next run, where this one's was plainly wrong."""

from ..checkpoint.schema import AdviceState
from .climber import SHORTEST_RUN
from .noise import factor_to_the_best_rate
from .values import Advice, UserRate

PLAINLY_WRONG = 4
# Of the user's rate. A task noisy enough to stop the climb down there has a high share at its best rate too.
LOWEST_ESTIMATE = 0.1
# Shorter spans say little about a rate for the whole run.
LEAST_SPAN_PERCENT = 5
# Over longer spans, weight decay makes a well-tuned run bounce too.
LONGEST_SPAN_FOR_BOUNCING = 2000


class Adviser:
    def __init__(self, total_steps: int | None, *, span_steps: int) -> None:
        total_steps = total_steps or 0
        self._trusts_the_share = total_steps >= SHORTEST_RUN and 100 * span_steps >= LEAST_SPAN_PERCENT * total_steps
        self._span_steps = span_steps
        self._share: float | None = None  # of noise, over the first whole spans at the rate that is held
        self._is_late = False  # an interruption put it off, and the share rises over a run at any rate

    def note_share(self, share: float) -> None:
        if self._share is None:
            self._share = share

    def note_new_rate(self) -> None:
        self._share = None

    def note_interruption(self) -> None:
        self._is_late |= self._share is None

    def advice(self, user: UserRate, level: float, *, has_searched: bool, is_calibrated: bool) -> Advice | None:
        """The run held `level` times the user's rate. `is_calibrated` says that a share tells of the best rate."""
        rate = user.rate
        # A search knows better than the angle, unless it stopped at the user's rate.
        share = self._share if self._trusts_the_share and is_calibrated and not (has_searched and level != 1) else None
        factor = 1.0 if share is None else factor_to_the_best_rate(share)
        may_bounce_at_any_rate = has_searched or self._is_late or self._span_steps > LONGEST_SPAN_FOR_BOUNCING
        best_level = level * (max(1.0, factor) if may_bounce_at_any_rate else factor)
        best_level = max(best_level, min(level, LOWEST_ESTIMATE))
        if 1 / PLAINLY_WRONG < best_level < PLAINLY_WRONG:
            return None
        suggested = float(f"{rate * best_level:.{2 if share is None and has_searched else 1}g}")
        evidence = (
            f"the {'search' if has_searched else 'climb'} settled"
            if share is None
            else f"the noise share was {share:.2f}"
        )
        return Advice(
            suggested,
            f"the learning rate of {user.name()} looks too {'low' if best_level > 1 else 'high'}: "
            f"{evidence} at {user.name(level)}. Try {user.name(suggested / rate)}",
        )

    def state(self) -> AdviceState:
        return {"held_share": self._share, "is_share_late": self._is_late}

    def load(self, state: AdviceState) -> None:
        self._share = state["held_share"]
        self._is_late = state["is_share_late"]
