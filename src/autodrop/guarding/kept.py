"""Weights to go back to after a blow-up, with the buffers that would never recover from a NaN."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from ..averaging.batch_statistics import BatchStatistics
from ..interrupts import signals_deferred
from ..weights import Ranks, Weights
from ..weights.contents import Entries
from ..weights.coordinates import Vector
from ..weights.followed import Layout
from ..weights.modes import layers_in_training_mode
from ..weights.snapshot import Snapshot
from ..weights.swap import Swap


class KeptWeights:
    """All ranks call each method together. Of the buffers, a checkpoint holds BatchNorm's statistics."""

    def __init__(
        self, model: nn.Module, weights: Weights, layout: Layout, ranks: Ranks, folder: str | os.PathLike[str] | None
    ) -> None:
        self._model = model
        self._weights = weights
        self._ranks = ranks
        self.snapshot = Snapshot(weights, layout, ranks, folder)
        self._statistics = BatchStatistics(model, ranks)

    def __bool__(self) -> bool:
        return bool(self.snapshot)

    def keep(self) -> None:
        with signals_deferred():
            with self._ranks.holding_errors():
                self.snapshot.take(_learnt_buffers(self._model))
            self._statistics.add(1.0)

    def put_back(self) -> None:
        with signals_deferred(), layers_in_training_mode(self._model):
            self.snapshot.restore()
            Swap(self._weights, self._statistics.replacements).put_in()

    @contextmanager
    def in_the_model(self) -> Iterator[None]:
        with signals_deferred(), layers_in_training_mode(self._model), self.snapshot.masters_in_the_model():
            yield

    def forget(self) -> None:
        self.snapshot.forget()
        self._statistics.forget()

    def saved(self) -> tuple[list[Vector], Tensor | None]:
        return self.snapshot.vectors, self._statistics.state()

    def load(self, vectors: list[Vector], statistics: Tensor | None) -> None:
        self.snapshot.load(vectors)
        self._statistics.restore(statistics)


def _learnt_buffers(model: nn.Module) -> Iterator[Entries]:
    """Not counts, which go on with the run, nor caches, which the model does not save. Reads torch's private names."""
    for module in model.modules():
        saved = module._buffers.keys() - module._non_persistent_buffers_set
        if names := [
            name for name in saved if (buffer := module._buffers[name]) is not None and buffer.is_floating_point()
        ]:
            yield Entries(module._buffers, names)
