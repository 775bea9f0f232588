"""Suggests another rate for the next run, where this one's was plainly wrong."""

from .base import Advice
from .climber import SHORTEST_RUN
from .noise import factor_to_the_best_rate

PLAINLY_WRONG = 4
# Of the user's rate. A task noisy enough to stop the climb down there has a high share at its best rate too.
LOWEST_ESTIMATE = 0.1
# Shorter spans say little about a rate for the whole run.
LEAST_SPAN_PERCENT = 5
# Over longer spans, weight decay makes a well-tuned run bounce too.
LONGEST_SPAN_FOR_BOUNCING = 2000


def advise(
    rate: float, level: float, share: float | None, span_steps: int, total_steps: int | None, is_share_late: bool
) -> Advice | None:
    """The user gave `rate`, and the run held `level` times that, where the noise share was `share`."""
    if total_steps is None or total_steps < SHORTEST_RUN or 100 * span_steps < LEAST_SPAN_PERCENT * total_steps:
        share = None
    factor = 1.0 if share is None else factor_to_the_best_rate(share)
    may_bounce_at_any_rate = is_share_late or span_steps > LONGEST_SPAN_FOR_BOUNCING
    best_level = level * (max(1.0, factor) if may_bounce_at_any_rate else factor)
    best_level = max(best_level, min(level, LOWEST_ESTIMATE))
    if 1 / PLAINLY_WRONG < best_level < PLAINLY_WRONG:
        return None
    suggested = float(f"{rate * best_level:.1g}")
    evidence = "the climb settled" if share is None else f"the noise share was {share:.2f}"
    return Advice(
        suggested,
        f"the learning rate of {rate:.3g} looks too {'low' if best_level > 1 else 'high'}: "
        f"{evidence} at {rate * level:.3g}. Try {suggested:g}",
    )
