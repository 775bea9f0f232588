"""Angles from snapshots of the weights."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from .coordinates import AllCoordinates, Block, Coordinates, SampledCoordinates, Vector


def angle_between(dot: float, square: float, previous_square: float) -> float | None:
    """In degrees. A zero or non-finite move has no direction, and so no angle."""
    lengths = math.sqrt(square) * math.sqrt(previous_square)
    if not 0 < lengths < math.inf or not math.isfinite(dot):
        return None
    return math.degrees(math.acos(max(-1.0, min(1.0, dot / lengths))))


class Trajectory(ABC):
    coordinates: Coordinates

    def __init__(self) -> None:
        self.vectors: list[Vector] = []  # all the state; empty until `start`

    @abstractmethod
    def start(self) -> None:
        """Take the present weights as the first point."""

    @abstractmethod
    def advance(self) -> Iterator[Tensor]:
        """Take the next point. Yields terms that add up, over all ranks, to the arguments of `angle_between`."""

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
        self.vectors = [self.coordinates.read_into(self.coordinates.empty()), no_move]

    def advance(self) -> Iterator[Tensor]:
        for block, weights, (position, last_move) in self.coordinates.chunks(*self.vectors):
            move = torch.sub(weights, position, out=position)
            yield _products(move, last_move, block)
            last_move.copy_(weights)
        # Each buffer now holds what the other stood for.
        self.vectors.reverse()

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

    def advance(self) -> Iterator[Tensor]:
        points = [*self.vectors, self.coordinates.read()]
        self.vectors = points[-2 * self._span :]
        is_full = len(points) > 2 * self._span
        # With too few points there is no earlier move, but the later one still shows weights that are not finite.
        first, middle = (points[0], points[self._span]) if is_full else (points[-1], points[-1])
        for block, a, b, c in zip(self.coordinates.blocks, first, middle, points[-1], strict=True):
            yield _products(c - b, b - a, block)

    def after_jump(self) -> None:
        # A span across the jump would measure the averaging and not the training.
        self.start()


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def _products(move: Tensor, previous: Tensor, block: Block) -> Tensor:
    # In fp32 the squares of tiny moves underflow, and rounding blurs angles near 0° by more than the threshold.
    dtype = widest_float(move.device)
    move, previous = move.to(dtype), previous.to(dtype)
    return torch.stack([move.dot(previous), move.dot(move), previous.dot(previous)]) / block.replicas
