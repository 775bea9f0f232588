"""A weighted mean of the weights."""

from ..weights.coordinates import AllCoordinates, Vector


class Mean:
    def __init__(self, coordinates: AllCoordinates, vectors: list[Vector] | None = None) -> None:
        self.coordinates = coordinates
        self.vectors = [] if vectors is None else vectors  # the mean once there is one, and nothing before

    def __bool__(self) -> bool:
        return bool(self.vectors)

    def in_coordinates(self, coordinates: AllCoordinates) -> "Mean":
        """Of the same regions, whose weights may have another type or device now."""
        return Mean(coordinates, coordinates.take_over(self.coordinates, self.vectors))

    def start(self, spare: list[Vector], *, may_use_device: bool = True) -> None:
        """From the present weights, in the memory of `spare` if that has any."""
        self.vectors = []
        vectors = spare or ([] if may_use_device else self.coordinates.to_load_into(1))
        self.coordinates.read_into(vectors[0] if vectors else self.coordinates.grow(vectors))
        self.vectors = vectors

    def add(self, share: float, *, may_use_device: bool = True) -> None:
        """The present weights get this share of the new mean."""
        if may_use_device:
            self.vectors = self.coordinates.settle(self.vectors)
        # A running mean, unlike a weighted sum, leaves a weight that never moved exactly as it is.
        for _, weights, (mean,) in self.coordinates.chunks(*self.vectors):
            mean.lerp_(weights.to(mean.dtype), share)

    def release(self) -> list[Vector]:
        """Forget the mean, and return its memory."""
        spare, self.vectors = self.vectors, []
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
