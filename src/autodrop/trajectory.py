"""Angles from snapshots of the weights."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict

import torch
from torch import Tensor

from .coordinates import AllCoordinates, Block, Coordinates, SampledCoordinates, Vector

# Up to here float64 costs little. It keeps angles near 0° sharp, and the squares of tiny moves from underflowing.
_LONGEST_WIDE_DOT = 2**16


class Tally:
    """This rank's share of a sum over all ranks. Adds its terms late and at once, which saves many small kernels."""

    def __init__(self) -> None:
        self._terms: dict[tuple[torch.device, torch.dtype, int], list[Tensor]] = defaultdict(list)

    def add(self, term: Tensor, block: Block) -> None:
        self._terms[term.device, term.dtype, block.replicas].append(term)

    def add_dot(self, a: Tensor, b: Tensor, block: Block, scratch: Tensor | None = None) -> None:
        if len(a) <= _LONGEST_WIDE_DOT:
            wide = widest_float(a.device)
            self.add(a.to(wide).dot(b.to(wide)), block)
        else:
            # `sum` adds pairwise. An fp32 `dot` is hardly faster, and is off by 1e-4 on moves of even size, as Adam's.
            self.add(torch.mul(a, b, out=scratch).sum(), block)

    def add_to(self, total: Tensor) -> None:
        for (device, _, replicas), terms in self._terms.items():
            total += torch.stack(terms).sum(dtype=widest_float(device)).to(total.device) / replicas


class Trajectory(ABC):
    coordinates: Coordinates

    def __init__(self) -> None:
        self.vectors: list[Vector] = []  # empty until `start`
        self.last_square = 0.0  # of the last move, over all ranks, where it is kept instead of recomputed

    @abstractmethod
    def start(self) -> None:
        """Take the present weights as the first point."""

    @abstractmethod
    def advance(self, dot: Tally, square: Tally, previous_square: Tally) -> None:
        """Take the next point, and tally the products of the move to it and of the move before."""

    def angle(self, dot: float, square: float, previous_square: float) -> float | None:
        """Degrees, from the tallies of all ranks. A zero or non-finite move has no direction, and so no angle."""
        lengths = math.sqrt(square) * math.sqrt(previous_square)
        if not 0 < lengths < math.inf or not math.isfinite(dot):
            return None
        return math.degrees(math.acos(max(-1.0, min(1.0, dot / lengths))))

    @abstractmethod
    def after_jump(self) -> None:
        """Go on from weights that were just replaced by their average."""


class FullTrajectory(Trajectory):
    """Keeps the last position and the last move, and updates both in place."""

    coordinates: AllCoordinates

    def __init__(self, coordinates: AllCoordinates) -> None:
        super().__init__()
        self.coordinates = coordinates

    def start(self) -> None:
        no_move = [part.zero_() for part in self.coordinates.empty()]
        self.vectors, self.last_square = [self.coordinates.read_into(self.coordinates.empty()), no_move], 0.0

    def advance(self, dot: Tally, square: Tally, previous_square: Tally) -> None:
        for block, weights, (position, last_move) in self.coordinates.chunks(*self.vectors):
            move = torch.sub(weights, position, out=position)
            dot.add_dot(move, last_move, block, scratch=last_move)
            square.add_dot(move, move, block, scratch=last_move)
            last_move.copy_(weights)
        # Each buffer now holds what the other stood for.
        self.vectors.reverse()

    def angle(self, dot: float, square: float, previous_square: float) -> float | None:
        previous_square, self.last_square = self.last_square, square if math.isfinite(square) else 0.0
        return super().angle(dot, square, previous_square)

    def after_jump(self) -> None:
        self.coordinates.read_into(self.vectors[0])


class SampledTrajectory(Trajectory):
    """Keeps the last snapshots of a sample, and compares two successive spans of `span` snapshots."""

    coordinates: SampledCoordinates

    def __init__(self, coordinates: SampledCoordinates, span: int) -> None:
        super().__init__()
        self.coordinates = coordinates
        self._span = span

    def start(self) -> None:
        self.vectors = [self.coordinates.read()]

    def advance(self, dot: Tally, square: Tally, previous_square: Tally) -> None:
        points = [*self.vectors, self.coordinates.read()]
        self.vectors = points[-2 * self._span :]
        is_full = len(points) > 2 * self._span
        # With too few points both moves are taken as zero, unless a weight is not finite.
        first, middle = (points[0], points[self._span]) if is_full else (points[-1], points[-1])
        for block, a, b, c in zip(self.coordinates.blocks, first, middle, points[-1], strict=True):
            move, previous = c - b, b - a
            dot.add_dot(move, previous, block)
            square.add_dot(move, move, block)
            previous_square.add_dot(previous, previous, block)

    def after_jump(self) -> None:
        # A span across the jump would measure the averaging and not the training.
        self.start()


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64
