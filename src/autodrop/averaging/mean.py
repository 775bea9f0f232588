"""A weighted mean of snapshots."""

from ..weights.coordinates import AllCoordinates, Vector


class Average:
    def __init__(self, coordinates: AllCoordinates) -> None:
        self.coordinates = coordinates
        self.vectors: list[Vector] = []  # the mean while a window is open, and nothing otherwise

    def add(self, weight: int) -> None:
        """Add the `weight`-th snapshot, with that weight. The first overwrites any tensors that are there."""
        if weight == 1:
            self.coordinates.read_into(self.vectors[0] if self.vectors else self.coordinates.grow(self.vectors))
            return
        # A running mean, unlike a weighted sum, leaves a weight that never moved exactly as it is.
        for _, weights, (mean,) in self.coordinates.chunks(*self.vectors):
            mean.lerp_(weights.to(mean.dtype), 2 / (weight + 1))
