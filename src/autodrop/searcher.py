"""The search's hold on the weights: it averages a rung, scores the mean, and keeps the best weights to go back to."""

import math

from torch import Tensor, nn

from .averaging.batch_statistics import BatchStatistics
from .averaging.mean import Mean
from .checkpoint.schema import SearcherState
from .interrupts import signals_deferred
from .measuring.probe import CannotSearch, Probe, first_score, score
from .rate.optimizer import OptimizerInfo
from .schedule import Move
from .weights import Ranks, Weights
from .weights.coordinates import Vector
from .weights.followed import Layout
from .weights.memory import host_has_room
from .weights.modes import layers_in_training_mode
from .weights.moments import reset_moments
from .weights.swap import Swap, overwrite


class Searcher:
    def __init__(
        self,
        probe: Probe | None,
        *,
        model: nn.Module,
        optimizer: OptimizerInfo,
        weights: Weights,
        layout: Layout,
        ranks: Ranks,
    ) -> None:
        self.probe = probe
        self._model = model
        self._optimizer = optimizer
        self._weights = weights
        self._layout = layout
        self._ranks = ranks
        self.rung = Mean(layout.everything)
        self.best = Mean(layout.everything)  # stays in host memory
        self._statistics = BatchStatistics(model, ranks)  # of the best weights
        self._snapshots = 0  # in the rung's mean

    def follow(self, layout: Layout) -> None:
        """The copies stay only if they are of the same regions."""
        if layout.regions != self._layout.regions:
            self.forget()
        self._layout = layout
        self.rung = self.rung.in_coordinates(layout.everything)
        self.best = self.best.in_coordinates(layout.everything)

    def score_the_start(self) -> float:
        size = sum(block.size * block.dtype.itemsize for block in self._layout.everything.blocks)
        if not all(self._ranks.gather(host_has_room(2 * size))):
            raise CannotSearch(f"the host lacks the memory for two copies of the weights, of {size / 1e9:.3g} GB each")
        try:
            return first_score(self._probe(), self._model, self._ranks)
        finally:
            self._weights.drop_gathered_copies()

    def take_snapshot(self) -> None:
        """The later ones count more."""
        self._snapshots += 1
        with self._ranks.holding_errors():
            if self._snapshots == 1:
                self.rung.start(self.rung.release(), may_use_device=False)
            else:
                self.rung.settle()  # only now has a step run beside all of the optimizer's state
                self.rung.add(2 / (self._snapshots + 1))

    def score_the_rung(self, *, is_overwritten: bool) -> float:
        """Training goes on from the rung's mean. `is_overwritten` says that others have written this rank's weights."""
        with self._ranks.together():
            is_finite = not self._snapshots or bool(self.rung.is_finite())
        are_finite, are_lost = zip(*self._ranks.gather((is_finite, is_overwritten or not self.best)), strict=True)
        if any(are_lost):
            self.forget()
            raise CannotSearch("its copy of the weights is lost, or they were changed outside the optimizer")
        snapshots, self._snapshots = self._snapshots, 0
        if not all(are_finite):
            return math.inf
        if snapshots:
            with signals_deferred(), layers_in_training_mode(self._model):
                overwrite(self._weights, self._ranks, self.rung.to_write())
        try:
            return score(self._probe(), self._model, self._ranks)
        finally:
            self._weights.drop_gathered_copies()

    def apply(self, move: Move) -> None:
        with signals_deferred():
            if move.keeps:
                with self._ranks.holding_errors():
                    self.best.start(self.best.release(), may_use_device=False)
                self._statistics.add(1.0)
            if move.goes_back and self.best:
                with layers_in_training_mode(self._model):
                    overwrite(self._weights, self._ranks, self.best.to_write())
                    Swap(self._weights, self._statistics.replacements).put_in()
            if move.resets_moments:
                reset_moments(self._optimizer.layers)

    def forget(self) -> None:
        self.rung.release()
        self.best.release()
        self._statistics.forget()
        self._snapshots = 0

    def state(self) -> SearcherState:
        return {"rung_snapshots": self._snapshots, "has_best_statistics": self.saved_statistics() is not None}

    def rung_vectors(self) -> list[Vector]:
        """Between two rungs, the mean only holds its memory."""
        return self.rung.vectors if self._snapshots else []

    def saved_statistics(self) -> Tensor | None:
        return self._statistics.state()

    def load(self, state: SearcherState, rung: list[Vector], best: list[Vector], statistics: Tensor | None) -> None:
        self.rung = Mean(self._layout.everything, rung)
        self.best = Mean(self._layout.everything, best)
        self._statistics.restore(statistics)
        self._snapshots = state["rung_snapshots"] if rung else 0

    def _probe(self) -> Probe:
        if self.probe is None:
            raise CannotSearch("the run was resumed without its probe")
        return self.probe
