"""Angles from snapshots of the weights."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ..schedule import Measurement
from ..weights.coordinates import AllCoordinates, Block, Coordinates, Vector
from ..weights.sample import SampledCoordinates
from .sums import PartialSum

T = TypeVar("T")


@dataclass
class Products(Generic[T]):
    # Inner products of the latest move and the one before.
    dot: T
    square: T
    previous_square: T
    # Squares of the moves over the last two intervals, whatever the span.
    move: T
    previous_move: T
    # The same for the parameters that were written from outside, and the square of their norm.
    written_move: T
    written_previous_move: T
    written_norm: T


class Trajectory(ABC):
    coordinates: Coordinates

    def __init__(self) -> None:
        self.vectors: list[Vector] = []  # empty until `start`
        self.last_square = 0.0  # of the last move, over all ranks, where it is kept instead of recomputed
        self.steps_in_mean = 0

    def restore(self, vectors: list[Vector], last_square: float, steps_in_mean: int) -> None:
        self.vectors = vectors
        self.last_square = last_square
        self.steps_in_mean = steps_in_mean

    def forget(self) -> None:
        self.restore([], 0.0, 0)

    def settle(self) -> None:
        self.vectors = self.coordinates.settle(self.vectors)

    @abstractmethod
    def start(self) -> None:
        """Take the present weights as the first point."""

    @abstractmethod
    def advance(self, products: Products[PartialSum], written: Collection[str]) -> None:
        """Take the next point, and add up the products of the move to it and of the move before."""

    @abstractmethod
    def last_point(self) -> Iterator[tuple[Block, Tensor]]:
        """In chunks."""

    @abstractmethod
    def interpret(self, products: Products[float], *, finite: bool) -> Measurement:
        """Turn the sums of all ranks into a measurement, and fill in those that are known without a sum."""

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
        self.forget()
        for part in self.coordinates.grow(self.vectors, 2):
            part.zero_()
        self.coordinates.read_into(self.vectors[0])

    def advance(self, products: Products[PartialSum], written: Collection[str]) -> None:
        for block, point, (position, last_move, *_) in self._chunks():
            move = torch.sub(point, position, out=position)
            _add_written(products, written, block, point, move, last_move)
            products.dot.add_dot(move, last_move, block, scratch=last_move)
            products.square.add_dot(move, move, block, scratch=last_move)
            last_move.copy_(point)
        # Each buffer now holds what the other stood for.
        self.vectors[:2] = self.vectors[1::-1]

    def interpret(self, products: Products[float], *, finite: bool) -> Measurement:
        square = products.square
        previous_square, self.last_square = self.last_square, square if math.isfinite(square) else 0.0
        products.move, products.previous_move = square, previous_square
        return Measurement(_angle(products.dot, square, previous_square), finite)

    def last_point(self) -> Iterator[tuple[Block, Tensor]]:
        return ((block, position) for block, _, (position,) in self.coordinates.chunks(self.vectors[0]))

    def after_jump(self) -> None:
        self.coordinates.read_into(self.vectors[0])

    def _chunks(self) -> Iterator[tuple[Block, Tensor, list[Tensor]]]:
        """Those of the next point, each with that of every vector."""
        return self.coordinates.chunks(*self.vectors)


class MeanTrajectory(FullTrajectory):
    """Its points are the means of the weights over each interval. The last vector is the mean so far."""

    def start(self) -> None:
        self.forget()
        self.coordinates.read_into(self.coordinates.grow(self.vectors))

    def take_in_step(self) -> None:
        self.steps_in_mean += 1
        if self.steps_in_mean == 1:
            self.coordinates.read_into(self.vectors[-1])
            return
        for _, weights, (mean,) in self.coordinates.chunks(self.vectors[-1]):
            mean.lerp_(weights.to(mean.dtype), 1 / self.steps_in_mean)

    def advance(self, products: Products[PartialSum], written: Collection[str]) -> None:
        if len(self.vectors) == 1:  # the first point, which no move led to
            self.coordinates.grow(self.vectors, 2)
            self.vectors.reverse()
            for position, last_move, mean in zip(*self.vectors, strict=True):
                position.copy_(mean)
                last_move.zero_()
        super().advance(products, written)
        self.steps_in_mean = 0

    def _chunks(self) -> Iterator[tuple[Block, Tensor, list[Tensor]]]:
        return ((block, parts[-1], parts) for block, _, parts in super()._chunks())


class SampledTrajectory(Trajectory):
    """Keeps the last snapshots of a sample, and compares the halves of their path, of up to `span` intervals each."""

    coordinates: SampledCoordinates

    def __init__(self, coordinates: SampledCoordinates, span: int) -> None:
        super().__init__()
        self.coordinates = coordinates
        self._span = span

    def start(self) -> None:
        self.forget()
        self.coordinates.read_into(self.coordinates.grow(self.vectors))

    def advance(self, products: Products[PartialSum], written: Collection[str]) -> None:
        points = self.vectors
        self.coordinates.read_into(self.coordinates.grow(points))
        self.vectors = points[-2 * self._span :]
        for block, a, b, c in zip(self.coordinates.blocks, points[-3:][0], points[-2], points[-1], strict=True):
            move, previous = c - b, b - a
            products.move.add_dot(move, move, block)
            products.previous_move.add_dot(previous, previous, block)
            _add_written(products, written, block, c, move, previous)
        # Of two points the second move is zero, unless a weight is not finite.
        first, middle, last = points[0], points[len(points) // 2], points[-1]
        for block, a, b, c in zip(self.coordinates.blocks, first, middle, last, strict=True):
            move, previous = c - b, b - a
            products.dot.add_dot(move, previous, block)
            products.square.add_dot(move, move, block)
            products.previous_square.add_dot(previous, previous, block)

    def interpret(self, products: Products[float], *, finite: bool) -> Measurement:
        return Measurement(_angle(products.dot, products.square, products.previous_square), finite)

    def last_point(self) -> Iterator[tuple[Block, Tensor]]:
        return zip(self.coordinates.blocks, self.vectors[-1], strict=True)

    def after_jump(self) -> None:
        # A span across the jump would measure the averaging and not the training.
        self.start()


def _add_written(
    products: Products[PartialSum], names: Collection[str], block: Block, point: Tensor, move: Tensor, previous: Tensor
) -> None:
    sums = (products.written_norm, products.written_move, products.written_previous_move)
    for part in block.slices_of(names) if names else ():
        for total, values in zip(sums, (point[part].to(block.dtype), move[part], previous[part]), strict=True):
            total.add_dot(values, values, block)


def _angle(dot: float, square: float, previous_square: float) -> float | None:
    """In degrees. A zero or non-finite move has no direction, and so no angle."""
    lengths = math.sqrt(square) * math.sqrt(previous_square)
    if not 0 < lengths < math.inf or not math.isfinite(dot):
        return None
    return math.degrees(math.acos(max(-1.0, min(1.0, dot / lengths))))
