"""A rank's part of the master weights, in the same terms on every back end."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

#: Ranges `(start, stop)` of global indices along one dimension, in the order in which a rank stores them.
Runs = tuple[tuple[int, int], ...]


class Stamps(NamedTuple):
    """Of some parameters, in columns: that is several times faster to make than a row for each."""

    ids: Sequence[int] = ()
    versions: Sequence[int] = ()
    addresses: Sequence[int] = ()

    def written_since(self, before: "Stamps") -> set[int]:
        """The ids of those that are new or have another stamp."""
        if self == before:
            return set()
        return {key for key, _, _ in set(zip(*self, strict=True)) - set(zip(*before, strict=True))}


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

    @staticmethod
    def offsets(runs: Runs) -> Iterator[int]:
        """Where each run starts among the local indices of its dimension."""
        return accumulate((stop - start for start, stop in runs), initial=0)

    @property
    def grid(self) -> tuple[int, ...]:
        return (math.prod(self.shape),) if self.flat or not self.shape else self.shape

    @property
    def local_shape(self) -> tuple[int, ...]:
        return tuple(sum(stop - start for start, stop in dimension) for dimension in self.runs)

    @property
    def size(self) -> int:
        return math.prod(self.local_shape)

    @property
    def flat_stretch(self) -> tuple[int, int] | None:
        """Its start and stop in the flattened parameter, if it is one unbroken stretch of that."""
        rows, *others = self.runs
        row_sizes = self.grid[1:]
        if len(rows) > 1 or any(runs != ((0, size),) for runs, size in zip(others, row_sizes, strict=True)):
            return None
        start, stop = rows[0] if rows else (0, 0)
        return start * math.prod(row_sizes), stop * math.prod(row_sizes)


class Values:
    """A shard's weights, as views of the tensors in which they lie. All parts have one shape."""

    def __init__(self, *parts: Tensor) -> None:
        self.parts = parts

    def join(self, *parts: Tensor) -> Tensor:
        """The precise weights, from the same selection of each part."""
        return parts[0]

    def write(self, values: Tensor) -> None:
        self.parts[0].copy_(values)


@dataclass(frozen=True)
class Shard:
    name: str
    region: Region
    replicas: int  # how many ranks hold these same coordinates
    #: Returns a detached view of the master values. Back ends move their storage, so no view is kept.
    read: Callable[[], Tensor]
    #: Returns the same values with all that the optimizer adds to their precision.
    read_precise: Callable[[], Values] | None = None
    #: The tensor that `read` does no more than detach, if there is one.
    parameter: Tensor | None = None

    def values(self) -> Values:
        return Values(self.read()) if self.read_precise is None else self.read_precise()


class Weights(ABC):
    """The weights that one optimizer moves."""

    @abstractmethod
    def shards(self, names: Collection[str] | None = None) -> list[Shard]:
        """This rank's shards, empty ones too: those that train now, or those among `names`, frozen or not."""

    @abstractmethod
    def names(self) -> list[str]:
        """The name of every parameter of the model."""

    @abstractmethod
    def moved(self) -> list[Tensor]:
        """The tensors whose values the masters decide."""

    def version(self) -> object:
        """A cheap value that changes whenever `shards()` may."""
        return None

    def stamps(self) -> Stamps:
        """Of the trainable parameters. A write changes the stamp. Touches no device."""
        return Stamps()

    def names_of(self, ids: Collection[int]) -> set[str]:
        return set()

    def ids_of(self, names: Collection[str]) -> set[int]:
        return set()

    def adds_precision(self) -> bool:
        """Whether the `values` of any shard may be other than what it reads."""
        return False

    def find_unread_precision(self) -> str | None:
        """Names what seems to hold the weights more precisely than `shards()` gives them."""
        return None

    def drop_gathered_copies(self) -> None:
        """Those that a forward pass with no backward pass has left."""
        return

    @abstractmethod
    def write(self, change_masters: Callable[[], None]) -> None:
        """Call `change_masters`, and see that every working copy follows. All ranks call this together."""


class UnsupportedLayoutError(ValueError):
    def __init__(self, layout: str) -> None:
        super().__init__(f"AutoDrop does not support {layout}.")


def wait_for_the_device() -> None:
    """For all of its streams."""
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()


def pick(tensor: Tensor, flat_indices: Tensor) -> Tensor:
    """`Tensor.take`, which Apple's GPUs lack."""
    if tensor.is_contiguous():
        return tensor.view(-1).index_select(0, flat_indices)
    indices: list[Tensor] = []
    for size in reversed(tensor.shape):
        indices.insert(0, flat_indices % size)
        flat_indices = flat_indices // size
    return tensor[tuple(indices)]
