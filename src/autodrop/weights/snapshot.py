"""A copy of what steps change, to go back to. It lies in host memory, or on disk where the host has no room."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ..interrupts import signals_deferred
from .base import Weights
from .contents import Contents
from .coordinates import Vector
from .followed import Layout
from .memory import allocate_off_the_device
from .ranks import Ranks
from .swap import Swap, overwrite


class Snapshot:
    """Of this rank's masters, and of all that some holders have. All ranks call each method together."""

    def __init__(self, weights: Weights, layout: Layout, ranks: Ranks, folder: str | os.PathLike[str] | None) -> None:
        """With no `folder`, the disk is not used."""
        self._weights = weights
        self._layout = layout
        self._ranks = ranks
        self._folder = folder
        self.vectors: list[Vector] = []  # the masters once they are taken, and nothing before
        self.contents = Contents(())

    def __bool__(self) -> bool:
        return bool(self.vectors)

    def take(self, holders: Iterable[object], passed_over: Iterable[object] = ()) -> None:
        """Has no collective. Raises `NoRoom` if it fits nowhere."""
        coordinates = self._layout.everything
        spare = self.vectors
        self.forget()
        self._weights.drop_gathered_copies()
        contents = Contents(holders, passed_over=passed_over, kept_elsewhere=self._weights.moved())
        specs = [] if spare else coordinates.specs()
        memory = allocate_off_the_device([*specs, *contents.specs()], self._folder)
        masters = spare[0] if spare else memory[: len(specs)]
        coordinates.read_into(masters)
        contents.copy_values(memory[len(specs) :])
        self.vectors, self.contents = [masters], contents

    def restore(self) -> None:
        with signals_deferred():
            self.contents.restore()  # first, as the optimizer's state may hold a part of the masters
            overwrite(self._weights, self._ranks, self._layout.everything.by_name(self.vectors[0]))

    @contextmanager
    def masters_in_the_model(self) -> Iterator[None]:
        """Afterwards the model has its own again, bit for bit."""
        shards = self._layout.everything.by_name(self.vectors[0])
        swap = Swap(self._weights, lambda: ((shard.read, values) for shard, values in shards))
        with signals_deferred():
            try:
                swap.put_in()
                yield
            finally:
                if swap.has_begun:
                    swap.take_back()

    def follow(self, layout: Layout) -> None:
        """The copy stays only if it is of the same regions."""
        if layout.regions != self._layout.regions:
            self.forget()
        self.vectors = layout.everything.take_over(self._layout.everything, self.vectors)
        self._layout = layout

    def load(self, vectors: list[Vector]) -> None:
        """A checkpoint has only the masters."""
        self.forget()
        self.vectors = vectors

    def forget(self) -> None:
        self.vectors, self.contents = [], Contents(())
