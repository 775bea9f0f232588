"""A copy of the weights to go back to. It lies in host memory."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from ..interrupts import signals_deferred
from ..weights import Ranks, Weights
from ..weights.coordinates import Vector
from ..weights.followed import Layout
from ..weights.modes import layers_in_training_mode
from ..weights.swap import Swap, overwrite
from .batch_statistics import BatchStatistics
from .mean import Mean


class KeptWeights:
    """With BatchNorm's statistics, which would never recover from a NaN. All ranks call each method together."""

    def __init__(self, model: nn.Module, weights: Weights, layout: Layout, ranks: Ranks) -> None:
        self._model = model
        self._weights = weights
        self._layout = layout
        self._ranks = ranks
        self._copy = Mean(layout.everything)
        self._statistics = BatchStatistics(model, ranks)

    def __bool__(self) -> bool:
        return bool(self._copy)

    @property
    def vectors(self) -> list[Vector]:
        return self._copy.vectors

    def follow(self, layout: Layout) -> None:
        """The copy stays only if it is of the same regions."""
        if layout.regions != self._layout.regions:
            self.forget()
        self._layout = layout
        self._copy = self._copy.in_coordinates(layout.everything)

    def keep(self) -> None:
        with signals_deferred():
            with self._ranks.holding_errors():
                self._copy.start(self._copy.release(), may_use_device=False)
            self._statistics.add(1.0)

    def put_back(self) -> None:
        with signals_deferred(), layers_in_training_mode(self._model):
            overwrite(self._weights, self._ranks, self._copy.coordinates.by_name(self.vectors[0]))
            Swap(self._weights, self._statistics.replacements).put_in()

    @contextmanager
    def in_the_model(self) -> Iterator[None]:
        """Afterwards the model has its own weights again, bit for bit."""
        shards = self._copy.coordinates.by_name(self.vectors[0])
        swap = Swap(self._weights, lambda: ((shard.read, values) for shard, values in shards))
        with signals_deferred(), layers_in_training_mode(self._model):
            try:
                swap.put_in()
                yield
            finally:
                if swap.has_begun:
                    swap.take_back()

    def forget(self) -> None:
        self._copy.release()
        self._statistics.forget()

    def saved_statistics(self) -> Tensor | None:
        return self._statistics.state()

    def load(self, vectors: list[Vector], statistics: Tensor | None) -> None:
        self._copy = Mean(self._layout.everything, vectors)
        self._statistics.restore(statistics)
