"""A mean of the weights whose memory grows with the run."""

import math

from ..weights.coordinates import AllCoordinates, Vector

HALF_LIFE = 0.08  # of the steps so far
UPDATE_PERCENT = 1  # of the steps so far, between two updates
# With that half-life, the first s of t steps keep (s / t) ** POWER of the weight.
POWER = math.log(2) / HALF_LIFE


class RunningAverage:
    def __init__(self, coordinates: AllCoordinates) -> None:
        self.coordinates = coordinates
        self.vectors: list[Vector] = []  # the mean, from the first update on
        self.after_step = 0  # it covers the steps after this one
        self.last_step = 0  # of an update

    def is_due(self, step: int) -> bool:
        return not self.vectors or step > self.last_step + self.last_step * UPDATE_PERCENT // 100

    def share_of(self, step: int) -> float:
        """That of the weights at `step`, which stand for all steps since the last update."""
        if not self.vectors:
            return 1.0
        return float((1 - (self.last_step / step) ** POWER) / (1 - (self.after_step / step) ** POWER))

    def add(self, step: int, *, may_use_device: bool) -> None:
        share, self.last_step = self.share_of(step), step
        if not self.vectors:
            self.after_step = step - 1
            if may_use_device:
                self.coordinates.grow(self.vectors)
            else:
                self.vectors = self.coordinates.to_load_into(1)
            self.coordinates.read_into(self.vectors[0])
            return
        if may_use_device:
            self.vectors = self.coordinates.settle(self.vectors)
        for _, weights, (mean,) in self.coordinates.chunks(*self.vectors):
            mean.lerp_(weights.to(mean.dtype), share)

    def lend_device_memory(self) -> list[Vector]:
        """Move to host memory, and return the tensors that this frees, if any."""
        if not _is_on_a_device(self.vectors):
            return []
        lent, self.vectors = self.vectors, self.coordinates.to_load_into(1)
        _copy(lent[0], self.vectors[0])
        return lent

    def take_device_memory(self, spare: list[Vector]) -> None:
        if self.vectors and _is_on_a_device(spare) and not _is_on_a_device(self.vectors):
            _copy(self.vectors[0], spare[0])
            self.vectors = spare


def _is_on_a_device(vectors: list[Vector]) -> bool:
    return any(part.device.type != "cpu" for vector in vectors for part in vector)


def _copy(source: Vector, target: Vector) -> None:
    for values, part in zip(source, target, strict=True):
        part.copy_(values)
