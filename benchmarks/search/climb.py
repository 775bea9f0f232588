"""Which rate to try next, and for how long."""

from .ladder import Ladder, climbed, has_moved

FIRST_RUNG = 1 / 32  # of the user's rate
RETREAT = 8


def probe_batches(total_steps: int) -> int:
    return 8


def rung_steps(total_steps: int) -> int:
    return min(max(3, round(total_steps / 100)), 50)


def next_rate(ladder: Ladder, user_rate: float) -> float:
    if len(ladder) == 1:
        return FIRST_RUNG * user_rate
    if not climbed(ladder):
        return ladder[-1].rate / RETREAT
    return ladder[-1].rate * (2 if has_moved(ladder) else 4)
