"""The search's hold on the weights: it averages a rung, scores the mean, and keeps the best weights to go back to."""

import math

from torch import Tensor, nn

from ..averaging.kept import KeptWeights
from ..averaging.mean import Mean
from ..checkpoint.schema import SearcherState
from ..interrupts import signals_deferred
from ..measuring.probe import CannotSearch, Probe, first_score, score
from ..rate.optimizer import OptimizerInfo
from ..schedule import Move
from ..weights import Ranks, Weights
from ..weights.coordinates import Vector
from ..weights.followed import Layout
from ..weights.memory import host_has_room
from ..weights.modes import layers_in_training_mode
from ..weights.moments import reset_moments
from ..weights.swap import overwrite

_PROBE_TOLERANCE = 0.003  # another sharding rounds differently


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
        self.best = KeptWeights(model, weights, layout, ranks)
        self._snapshots = 0  # in the rung's mean
        self._was_loaded = False

    def follow(self, layout: Layout) -> None:
        """The copies stay only if they are of the same regions."""
        if layout.regions != self._layout.regions:
            self.forget()
        self._layout = layout
        self.rung = self.rung.in_coordinates(layout.everything)
        self.best.follow(layout)

    def score_the_start(self) -> float:
        size = self._layout.everything.bytes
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

    def score_the_rung(self, best_score: float, *, is_overwritten: bool) -> float:
        """Training goes on from the rung's mean. `is_overwritten` says that others have written this rank's weights."""
        with self._ranks.together():
            is_finite = not self._snapshots or bool(self.rung.is_finite())
        are_finite, are_lost = zip(*self._ranks.gather((is_finite, is_overwritten or not self.best)), strict=True)
        if any(are_lost):
            self.forget()
            raise CannotSearch("its copy of the weights is lost, or they were changed outside the optimizer")
        if self._was_loaded:
            self._check_the_probe(best_score)
        if not all(are_finite):
            return math.inf
        if self._snapshots:
            with signals_deferred(), layers_in_training_mode(self._model):
                overwrite(self._weights, self._ranks, self.rung.to_write())
        try:
            return score(self._probe(), self._model, self._ranks)
        finally:
            self._weights.drop_gathered_copies()

    def apply(self, move: Move) -> None:
        self._snapshots = 0
        if move.keeps:
            self.best.keep()
        if move.goes_back and self.best:
            self.best.put_back()
        if move.resets_moments:
            reset_moments(self._optimizer.layers)

    def forget(self) -> None:
        self.rung.release()
        self.best.forget()
        self._snapshots = 0

    def state(self) -> SearcherState:
        return {"rung_snapshots": self._snapshots, "has_best_statistics": self.best.saved_statistics() is not None}

    def rung_vectors(self) -> list[Vector]:
        """Between two rungs, the mean only holds its memory."""
        return self.rung.vectors if self._snapshots else []

    def load(self, state: SearcherState, rung: list[Vector], best: list[Vector], statistics: Tensor | None) -> None:
        self.rung = Mean(self._layout.everything, rung)
        self.best.load(best, statistics)
        self._was_loaded = bool(best)
        self._snapshots = state["rung_snapshots"] if rung else 0

    def _check_the_probe(self, best_score: float) -> None:
        """Other batches, as another batch size or number of ranks gives, would not compare with the scores so far."""
        self._was_loaded = False
        with self.best.in_the_model():
            now = score(self._probe(), self._model, self._ranks)
        if not math.isclose(now, best_score, rel_tol=_PROBE_TOLERANCE):
            raise CannotSearch(f"the probe has changed: it gives {now:.4g} for weights that had {best_score:.4g}")

    def _probe(self) -> Probe:
        if self.probe is None:
            raise CannotSearch("the run was resumed without its probe")
        return self.probe
