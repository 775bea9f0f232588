"""A weighted mean of snapshots."""

from .coordinates import AllCoordinates, Vector


class Average:
    def __init__(self, coordinates: AllCoordinates) -> None:
        self.coordinates = coordinates
        self.vectors: list[Vector] = []  # the mean while a window is open, and nothing otherwise

    def add(self, weight: int) -> None:
        """Add the `weight`-th snapshot, with that weight."""
        if weight == 1:
            self.vectors = []
            self.coordinates.read_into(self.coordinates.grow(self.vectors))
            return
        # A running mean, unlike a weighted sum, leaves a weight that never moved exactly as it is.
        for _, weights, (mean,) in self.coordinates.chunks(*self.vectors):
            mean.lerp_(weights.to(mean.dtype), 2 / (weight + 1))

    def move_into_masters(self) -> None:
        self.coordinates.write(self.vectors.pop())
