"""The weights that a run follows: those that train, until some are added, frozen or reshaped."""

from collections.abc import Callable, Collection
from functools import cached_property

import torch

from .base import Region, Shard, Weights
from .coordinates import AllCoordinates
from .infinities import Infinities
from .sample import SampledCoordinates


class Layout:
    """A fixed set of shards, and the coordinates in which vectors of them are kept."""

    def __init__(
        self, shards: list[Shard], world_size: int, *, offload: bool, adds_precision: Callable[[], bool]
    ) -> None:
        self.shards = sorted(shards, key=lambda shard: shard.name)
        self.regions: dict[str, Region] = {shard.name: shard.region for shard in self.shards}
        self.is_replicated = all(shard.replicas == world_size for shard in shards)
        self.everything = AllCoordinates(self.shards, offload=offload, adds_precision=adds_precision)
        self.device = self.everything.blocks[0].home if self.everything.blocks else torch.device("cpu")
        self._offload = offload
        self._adds_precision = adds_precision

    @cached_property
    def sample(self) -> SampledCoordinates:
        return SampledCoordinates(self.shards, offload=self._offload, adds_precision=self._adds_precision)


class FollowedWeights:
    def __init__(self, weights: Weights, world_size: int, *, offload: bool) -> None:
        self._weights = weights
        self._world_size = world_size
        self._offload = offload
        self._version = weights.version()
        self._infinities = Infinities([])
        self.layout = self._layout_of(weights.shards())
        if not self.layout.everything.are_finite():
            self._infinities = Infinities(self.layout.shards)
            self.layout = self._layout_of(weights.shards())

    def has_new_shapes(self) -> bool:
        if self._weights.version() == self._version:
            return False
        regions = self.layout.regions
        return any(regions.get(shard.name, shard.region) != shard.region for shard in self._weights.shards())

    def trainable_names(self) -> Collection[str]:
        """Those of the layout, less any that were frozen since it was made."""
        has_changed = self._weights.version() != self._version
        return (has_changed and {shard.name for shard in self._weights.shards()}) or self.layout.regions.keys()

    def refresh(self) -> None:
        """Make a new layout if the weights that train may have changed."""
        version = self._weights.version()
        if version != self._version:
            self._version = version
            if shards := self._weights.shards():  # or they are frozen only for now, as a GAN's halves are in turn
                self.layout = self._layout_of(shards)

    def layout_for(self, names: Collection[str]) -> Layout:
        """Of a checkpoint's parameters, which may be frozen now."""
        is_present = self.layout.regions.keys() == set(names) and self._version == self._weights.version()
        return self.layout if is_present else self._layout_of(self._weights.shards(names))

    def adopt(self, layout: Layout) -> None:
        if layout is not self.layout:
            self.layout = layout
            self._version = object()

    def _layout_of(self, shards: list[Shard]) -> Layout:
        adds_precision = (lambda: True) if self._infinities else self._weights.adds_precision
        shards = list(map(self._infinities.hidden_in, shards))
        return Layout(shards, self._world_size, offload=self._offload, adds_precision=adds_precision)
