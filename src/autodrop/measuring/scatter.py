"""How far chance alone moves a cosine: little where the noise has many directions, and much where it has few."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from statistics import stdev

from ..weights.coordinates import Block, Vector
from .sums import PartialSum


class Scatter:
    """Of the cosines between moves that are half a path apart or more, which momentum no longer ties together."""

    def __init__(self, moves: int) -> None:
        pairs = combinations_with_replacement(range(moves), 2)
        self.sums = {(early, late): PartialSum() for early, late in pairs if not 0 < late - early < moves // 2}

    def add(self, blocks: Sequence[Block], points: Sequence[Vector]) -> None:
        for (early, late), total in self.sums.items():
            if late + 1 < len(points):
                for block, *path in zip(blocks, *points, strict=True):
                    total.add_dot(path[early + 1] - path[early], path[late + 1] - path[late], block)

    def interpret(self, totals: Sequence[float]) -> float | None:
        """The standard deviation, given `sums` over all ranks. `None` unless every move has a direction."""
        dots = dict(zip(self.sums, totals, strict=True))
        lengths = [math.sqrt(dot) for (early, late), dot in dots.items() if early == late]
        if not lengths or not all(0 < length < math.inf for length in lengths):
            return None
        return stdev(dot / lengths[early] / lengths[late] for (early, late), dot in dots.items() if early != late)
