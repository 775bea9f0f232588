"""A weighted mean of the weights."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..weights import Shard
from ..weights.coordinates import AllCoordinates, Vector, all_finite


class Mean:
    def __init__(self, coordinates: AllCoordinates, vectors: list[Vector] | None = None) -> None:
        self.coordinates = coordinates
        self.vectors = [] if vectors is None else vectors  # the mean once there is one, and nothing before
        self._is_finite: Tensor | None = None  # once that is known

    def __bool__(self) -> bool:
        return bool(self.vectors)

    def in_coordinates(self, coordinates: AllCoordinates) -> "Mean":
        """Of the same regions, whose weights may have another type or device now."""
        return Mean(coordinates, coordinates.take_over(self.coordinates, self.vectors))

    def start(self, spare: list[Vector], *, may_use_device: bool = True) -> None:
        """From the present weights, in the memory of `spare` if that has any."""
        self.vectors = []
        self._is_finite = None
        vectors = spare or ([] if may_use_device else self.coordinates.to_load_into(1))
        self.coordinates.read_into(vectors[0] if vectors else self.coordinates.grow(vectors))
        self.vectors = vectors

    def add(self, share: float) -> None:
        """The present weights get this share of the new mean."""
        # A running mean, unlike a weighted sum, leaves a weight that never moved exactly as it is.
        for _, weights, (mean,) in self.coordinates.chunks(*self.vectors):
            mean.lerp_(weights.to(mean.dtype), share)

    def add_if_finite(self, share: float) -> None:
        """Pass over weights of which any is NaN or infinite, and replace a mean that is. Waits for no device."""
        weights_are_finite = self.coordinates.are_finite()
        was_finite = self.is_finite().to(weights_are_finite.device)
        self._is_finite = was_finite | weights_are_finite
        if was_finite.is_cpu and was_finite and weights_are_finite:
            self.add(share)
            return
        for _, weights, (mean,) in self.coordinates.chunks(*self.vectors):
            target = torch.where(weights_are_finite.to(mean.device), weights.to(mean.dtype), mean)
            torch.where(was_finite.to(mean.device), mean.lerp_(target, share), target, out=mean)

    def is_finite(self) -> Tensor:
        if self._is_finite is None:
            self._is_finite = all_finite(self.vectors[0])
        return self._is_finite

    def to_write(self) -> Iterator[tuple[Shard, Tensor]]:
        """Each shard with its mean. A weight that is exactly zero now was pruned or masked, and stays zero."""
        for _, weights, (mean,) in self.coordinates.chunks(*self.vectors):
            mean.masked_fill_(weights == 0, 0)
        yield from self.coordinates.by_name(self.vectors[0])

    def settle(self) -> None:
        """Come to the device, if that has room."""
        self.vectors = self.coordinates.settle(self.vectors)

    def release(self) -> list[Vector]:
        """Forget the mean, and return its memory."""
        spare, self.vectors = self.vectors, []
        self._is_finite = None
        return spare

    def lend_device_memory(self) -> list[Vector]:
        """Move to host memory, and return the tensors that this frees, if any."""
        if not _is_on_a_device(self.vectors):
            return []
        lent = self.vectors
        self._move_to(self.coordinates.to_load_into(1))
        return lent

    def take_device_memory(self, spare: list[Vector]) -> None:
        if self.vectors and _is_on_a_device(spare) and not _is_on_a_device(self.vectors):
            self._move_to(spare)

    def _move_to(self, vectors: list[Vector]) -> None:
        for values, part in zip(self.vectors[0], vectors[0], strict=True):
            part.copy_(values)
        self.vectors = vectors


def _is_on_a_device(vectors: list[Vector]) -> bool:
    return any(part.device.type != "cpu" for vector in vectors for part in vector)
