"""Follows the trainable weights across ranks: measures them, averages them, and owns the tensors for both."""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..policies import Measurement, Probe
from ..weights import Ranks, Region, Shard, Weights
from .average import Average
from .coordinates import AllCoordinates, Pieces, SampledCoordinates
from .sums import PartialSum, widest_float
from .trajectory import FullTrajectory, MeanTrajectory, Products, SampledTrajectory, Trajectory


class Meter:
    def __init__(
        self, weights: Weights, ranks: Ranks, probe: Probe, *, offload: bool, names: Collection[str] | None = None
    ) -> None:
        """Follow the weights that train now, or else those in `names`."""
        self._weights = weights
        self._ranks = ranks
        self._probe = probe
        self._offload = offload
        self._version = weights.version() if names is None else object()
        self._bind(weights.shards(names))

    @property
    def is_started(self) -> bool:
        return bool(self._trajectory.vectors)

    def follow_changes(self) -> bool:
        """Take up weights that began or ceased to train. Returns whether any did, and has then forgotten its past."""
        version = self._weights.version()
        if version == self._version:
            return False
        self._version = version
        shards = self._weights.shards()
        if not shards:  # frozen only for now, as a GAN's halves are in turn
            return False
        regions, state, tensors = self.regions, self.state(), self.tensors()
        self._bind(shards)
        if self.regions != regions:
            return True
        self.restore(state, lambda vector, name: [(regions[name], partial(tensors.__getitem__, f"{vector}/{name}"))])
        return False

    def start(self) -> None:
        with self._ranks.holding_errors():
            self._trajectory.start()

    def forget(self) -> None:
        self._average.vectors, self._trajectory.vectors = [], []

    def take_in_step(self) -> None:
        if isinstance(self._trajectory, MeanTrajectory) and self.is_started:
            with self._ranks.holding_errors():
                self._trajectory.take_in_step()

    def measure(self, *, check_all: bool, check_average: bool) -> Measurement:
        """`finite` covers the weights that are measured; or else all of them, and the average too if asked."""
        sums = torch.zeros(5, dtype=widest_float(self._device), device=self._device)
        # On a device without float64, autocast would take the dot products in half precision.
        with self._ranks.holding_errors(), torch.autocast(self._device.type, enabled=False):
            *products, weights = partial_sums = [PartialSum() for _ in sums]
            self._trajectory.advance(Products(*products))
            if check_all:
                for block, chunk in self._average.coordinates.chunks_in_place():
                    weights.add(chunk.sum(dtype=block.dtype), block)
            for vector in self._average.vectors if check_average else []:
                for block, values in zip(self._average.coordinates.blocks, vector, strict=True):
                    weights.add(values.sum(), block)
            for partial_sum, total in zip(partial_sums, sums, strict=True):
                partial_sum.add_to(total)
        *totals, sum_of_weights = self._ranks.sum(sums)
        summed = Products(*totals)
        finite = math.isfinite(sum_of_weights if check_all else summed.square)
        return self._trajectory.interpret(summed, finite=finite)

    def add_to_average(self, weight: int, share: float | None) -> None:
        with self._ranks.holding_errors():
            self._average.add(weight, share)

    def discard_average(self) -> None:
        self._average.vectors = []

    def jump_to_average(self) -> None:
        self._weights.write(self._move_average_into_masters)
        with self._ranks.holding_errors():
            self._trajectory.after_jump()

    def state(self) -> dict[str, Any]:
        """All but the tensors."""
        counts = {kind: len(part.vectors) for kind, part in self._parts().items()}
        trajectory = self._trajectory
        return {"vectors": counts, "last_square": trajectory.last_square, "steps_in_mean": trajectory.steps_in_mean}

    def tensors(self) -> dict[str, Tensor]:
        """Views of all state, keyed `<vector>/<parameter>`."""
        return {
            f"{kind}.{index}/{shard.name}": values
            for kind, part in self._parts().items()
            for index, vector in enumerate(part.vectors)
            for shard, values in part.coordinates.by_name(vector)
        }

    def restore(self, state: dict[str, Any], saved: Callable[[str, str], Pieces]) -> None:
        counts, self._trajectory.last_square = state["vectors"], state["last_square"]
        self._trajectory.steps_in_mean = state["steps_in_mean"]
        for kind, part in self._parts().items():
            part.vectors = [part.coordinates.assemble(partial(saved, f"{kind}.{i}")) for i in range(counts[kind])]

    def _bind(self, shards: list[Shard]) -> None:
        shards = sorted(shards, key=lambda shard: shard.name)
        self.regions: dict[str, Region] = {shard.name: shard.region for shard in shards}
        everything = AllCoordinates(shards, offload=self._offload)
        self._device = everything.blocks[0].home if everything.blocks else torch.device("cpu")
        self._average = Average(everything)
        self._trajectory: Trajectory
        if self._probe.span is not None:
            self._trajectory = SampledTrajectory(SampledCoordinates(shards, offload=self._offload), self._probe.span)
        else:
            self._trajectory = MeanTrajectory(everything) if self._probe.takes_means else FullTrajectory(everything)

    def _parts(self) -> dict[str, Trajectory | Average]:
        return {"trajectory": self._trajectory, "average": self._average}

    def _move_average_into_masters(self) -> None:
        with self._ranks.holding_errors():
            self._average.move_into_masters()
