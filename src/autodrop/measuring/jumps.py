"""Tells, from the lengths of the last moves, whether something other than training has changed the weights."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .trajectory import Products

# Ratios of a move to those before. A write may also have put the same values back, as after evaluating an EMA.
_AFTER_A_WRITE = 2
# Without a known write, a spike of the loss is the likelier cause, and a false alarm costs measurements.
_INSIDE_A_WINDOW, _OUTSIDE_A_WINDOW = 4, 10
_LEAST_SHARE_OF_NORM = 0.25


@dataclass(frozen=True)
class OutsideChange:
    written: Sequence[str] = ()  # those of this rank's parameters that are known to have been
    jump: float | None = None  # or else the latest move, over the one before


@dataclass
class JumpTest:
    recent_move: float = 0.0  # the square of the longest, halved at each measurement: one short move sets no standard
    follows_a_rewrite: bool = False

    def finds_a_rewrite(self, sums: Products[float], *, has_writes: bool) -> bool:
        """Among the parameters that are known to have been written."""
        # A write in every interval must not restart measuring for ever, for want of a move to compare with.
        is_excused = self.follows_a_rewrite = self.follows_a_rewrite and not sums.previous_move
        if not has_writes or not math.isfinite(sums.written_norm):
            return False
        if sums.previous_move == 0:
            has_jumped = not is_excused
        else:
            has_jumped = not sums.written_move <= _AFTER_A_WRITE**2 * sums.written_previous_move
        # Also if nothing of the old values is left, or the sample holds none of them.
        is_rewritten = has_jumped or not sums.written_move < sums.written_norm
        self.follows_a_rewrite |= is_rewritten
        return is_rewritten

    def finds_a_jump(self, sums: Products[float], norm_square: Callable[[], float], *, is_averaging: bool) -> bool:
        """For writes through `.data`, which leave no other trace. `norm_square` costs a collective."""
        previous = sums.previous_move
        self.recent_move = max(previous, self.recent_move / 2) if 0 < previous < math.inf else 0.0
        ratio = _INSIDE_A_WINDOW if is_averaging else _OUTSIDE_A_WINDOW
        is_sudden = 0 < ratio**2 * self.recent_move < sums.move < math.inf
        return is_sudden and sums.move >= _LEAST_SHARE_OF_NORM**2 * norm_square()
