"""The two copies of the weights that going back needs: the good one, and the one that is to become good."""

import os

from torch import nn

from ..weights import Ranks, Weights
from ..weights.followed import Layout
from ..weights.loss_scale import LossScale
from ..weights.memory import NoRoom
from .companions import Companions
from .kept import KeptWeights


class Copies:
    """The latest weights may hold damage that has yet to show, so a copy counts as good only after later steps."""

    def __init__(
        self,
        model: nn.Module,
        weights: Weights,
        layout: Layout,
        ranks: Ranks,
        folder: str | os.PathLike[str] | None,
        loss_scale: LossScale,
    ) -> None:
        self._ranks = ranks
        self.companions = Companions(model, weights)
        self.good, self.candidate = (KeptWeights(model, weights, layout, ranks, folder, loss_scale) for _ in range(2))

    def __bool__(self) -> bool:
        return bool(self.good or self.candidate)

    def keep(self, step: int) -> None:
        """The present weights become the candidate. All ranks call this together."""
        self.keep_on_this_rank(step)
        self.agree()

    def keep_on_this_rank(self, step: int) -> None:
        with self._ranks.holding_errors():
            try:
                self.candidate.keep(step, self.companions)
            except NoRoom:  # the run must not end for the sake of its guard
                self.candidate.forget()

    def agree(self) -> None:
        """A candidate stays only if all ranks have it."""
        if all(self._ranks.gather(bool(self.candidate))):
            self.candidate.agree_on_the_buffers()
        else:
            self.candidate.forget()

    def promote(self) -> None:
        """Call `keep` next, which reuses the memory of the copy that was good, or else forget that candidate."""
        if self.candidate:
            self.good, self.candidate = self.candidate, self.good

    def trust_the_candidate(self) -> None:
        self.promote()
        self.candidate.forget()

    def follow(self, layout: Layout) -> None:
        self.good.follow(layout)
        self.candidate.follow(layout)

    def forget(self) -> None:
        self.good.forget()
        self.candidate.forget()
