"""A rank's part of the master weights, in the same terms on every back end."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

#: Ranges `(start, stop)` of global indices along one dimension, in the order in which a rank stores them.
Runs = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Region:
    """The coordinates of one parameter that a rank holds."""

    shape: tuple[int, ...]  # of the whole parameter
    runs: tuple[Runs, ...]  # one entry for each dimension of `grid`
    flat: bool = False  # the back end cuts the flattened parameter

    @classmethod
    def whole(cls, shape: Collection[int]) -> "Region":
        return cls(tuple(shape), tuple(((0, size),) for size in tuple(shape) or (1,)))

    @classmethod
    def flat_range(cls, shape: Collection[int], start: int, count: int) -> "Region":
        return cls(tuple(shape), (((start, start + count),) if count else (),), flat=True)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Region":
        runs = tuple(tuple((start, stop) for start, stop in dimension) for dimension in saved["runs"])
        return cls(tuple(saved["shape"]), runs, saved["flat"])

    def to_json(self) -> dict[str, Any]:
        runs = [[list(run) for run in dimension] for dimension in self.runs]
        return {"shape": list(self.shape), "runs": runs, "flat": self.flat}

    @property
    def grid(self) -> tuple[int, ...]:
        return (math.prod(self.shape),) if self.flat or not self.shape else self.shape

    @property
    def local_shape(self) -> tuple[int, ...]:
        return tuple(sum(stop - start for start, stop in dimension) for dimension in self.runs)

    @property
    def size(self) -> int:
        return math.prod(self.local_shape)


@dataclass(frozen=True)
class Shard:
    name: str
    region: Region
    replicas: int  # how many ranks hold these same coordinates
    #: Returns a detached view of the master values. Back ends move their storage, so no view is kept.
    read: Callable[[], Tensor]


class Weights(ABC):
    """The weights that one optimizer moves."""

    @abstractmethod
    def shards(self, names: Collection[str] | None = None) -> list[Shard]:
        """This rank's shards, empty ones too: those that train now, or those among `names`, frozen or not."""

    @abstractmethod
    def names(self) -> list[str]:
        """The name of every parameter of the model."""

    def version(self) -> Hashable:
        """A cheap value that changes whenever `shards()` may."""
        return None

    @abstractmethod
    def write(self, change_masters: Callable[[], None]) -> None:
        """Call `change_masters`, and see that every working copy follows. All ranks call this together."""


class UnsupportedLayoutError(ValueError):
    def __init__(self, layout: str) -> None:
        super().__init__(f"AutoDrop does not support {layout}.")
