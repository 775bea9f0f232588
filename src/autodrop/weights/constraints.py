"""Finds weights that something changes after every optimizer step, such as a clamp or a projection."""

import torch
from torch import Tensor

from ..checkpoint.schema import ConstraintsState, ConstraintWatchState
from .followed import Layout

_LOOKS = 4  # after a step, before and after the next, and before the third


class ConstraintWatch:
    """Compares norms, which also shows a write through `.data`. It looks ever more rarely, and never syncs."""

    def __init__(self, layout: Layout) -> None:
        self._known: set[str] = set()  # before this layout, or from a checkpoint
        self._layout = layout
        self.forget()
        self.follow(layout)

    def follow(self, layout: Layout) -> None:
        if layout.regions != self._layout.regions:
            self._known = self.names()
            self.forget()
        self._layout = layout
        self._shards = [shard for shard in layout.shards if shard.region.size]

    def forget(self) -> None:
        self._steps = 0  # with an average under way
        self._next_start = 1
        self._norms: list[Tensor] = []
        self._is_constrained: Tensor | None = None

    def before_step(self) -> None:
        if self._norms:
            self._look()

    def after_step(self, *, is_averaging: bool) -> None:
        self._steps += is_averaging
        if self._shards and (self._norms or (is_averaging and self._steps >= self._next_start)):
            self._look()

    def names(self) -> set[str]:
        """Those found so far on this rank. It syncs once any have been looked for."""
        if (found := self._is_constrained) is None:
            return self._known
        return self._known | {shard.name for shard, flag in zip(self._shards, found.tolist(), strict=True) if flag}

    def state(self) -> ConstraintsState:
        """The norms of one rank's shards would be of no use to the others."""
        norms = [norms.nan_to_num().tolist() for norms in self._norms] if self._layout.is_replicated else []
        watch = ConstraintWatchState(steps=self._steps, next_start=self._next_start, norms=norms)
        return {"constrained": sorted(self.names()), "constraint_watch": watch}

    def load(self, state: ConstraintsState) -> None:
        self.forget()
        self._known = set(state["constrained"])
        watch = state["constraint_watch"]
        self._steps, self._next_start = watch["steps"], watch["next_start"]
        fit = self._layout.is_replicated and all(len(norms) == len(self._shards) for norms in watch["norms"])
        self._norms = [torch.tensor(norms, dtype=torch.float32, device="cpu") for norms in watch["norms"] if fit]

    def _look(self) -> None:
        tensors = [shard.read() for shard in self._shards]
        norms = [torch.linalg.vector_norm(t, dtype=torch.promote_types(t.dtype, torch.float32)) for t in tensors]
        self._norms.append(torch.stack([norm.float().to(norms[0].device) for norm in norms]))
        if len(self._norms) == _LOOKS:
            seen = torch.stack([norms.to(self._norms[-1].device) for norms in self._norms])
            found = ((seen[1:] - seen[:-1]).abs() > 0).all(dim=0)
            before = self._is_constrained
            self._is_constrained = found if before is None else found | before.to(found.device)
            self._norms = []
            self._next_start = 2 * self._steps
