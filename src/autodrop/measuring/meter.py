"""Follows the trainable weights across ranks: measures them, averages them, and owns the tensors for both."""

import math
from collections.abc import Collection
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from torch import Tensor

from ..averaging.mean import Average
from ..averaging.running_average import RunningAverage
from ..schedule import Measurement, Sampling
from ..weights import Ranks, Region, Shard, Weights
from ..weights.coordinates import AllCoordinates, SampledCoordinates
from .jumps import JumpTest
from .scatter import Scatter
from .sums import PartialSum, totals
from .trajectory import FullTrajectory, MeanTrajectory, Products, SampledTrajectory, Trajectory


class Meter:
    def __init__(
        self, weights: Weights, ranks: Ranks, sampling: Sampling, *, offload: bool, names: Collection[str] | None = None
    ) -> None:
        """Follow the weights that train now, or else those in `names`."""
        self._weights = weights
        self._ranks = ranks
        self._sampling = sampling
        self._offload = offload
        self._version = weights.version() if names is None else object()
        self._jump_test = JumpTest()
        self._bind(weights.shards(names))

    @property
    def is_started(self) -> bool:
        return bool(self._trajectory.vectors)

    @property
    def parts(self) -> dict[str, Trajectory | Average | RunningAverage]:
        return {"trajectory": self._trajectory, "average": self._average, "running": self.running_average}

    @property
    def has_overflowed(self) -> bool:
        """Whether a full device has sent any tensors to host memory."""
        return any(part.coordinates.has_overflowed for part in self.parts.values())

    def follows(self, names: Collection[str], sampling: Sampling) -> bool:
        return (
            sampling == self._sampling
            and self.regions.keys() == set(names)
            and self._version == self._weights.version()
        )

    def has_new_shapes(self) -> bool:
        if self._weights.version() == self._version:
            return False
        return any(self.regions.get(shard.name, shard.region) != shard.region for shard in self._weights.shards())

    def follow_changes(self) -> bool:
        """Take up weights that began or ceased to train. Returns whether any did, and has then forgotten its past."""
        version = self._weights.version()
        if version == self._version:
            return False
        self._version = version
        shards = self._weights.shards()
        if not shards:  # frozen only for now, as a GAN's halves are in turn
            return False
        regions, state, old_parts = self.regions, self.state(), self.parts
        self._bind(shards)
        if self.regions != regions:
            return True
        self.restore(state)
        for old, new in zip(old_parts.values(), self.parts.values(), strict=True):
            new.vectors = new.coordinates.take_over(old.coordinates, old.vectors)
        return False

    def start(self) -> None:
        self.forget()
        with self._ranks.holding_errors():
            self._trajectory.start()

    def forget(self) -> None:
        """All but the running average."""
        self._trajectory.vectors = []
        self.discard_average()

    def forget_running_average(self) -> None:
        self.running_average.vectors = []

    def take_in_step(self) -> None:
        if isinstance(self._trajectory, MeanTrajectory) and self.is_started:
            with self._ranks.holding_errors():
                self._trajectory.take_in_step()

    def measure(self, written: set[str], *, check_all: bool, with_scatter: bool) -> tuple[Measurement, str | None]:
        """The measurement, and how the weights were changed from outside if they were.

        `finite` covers the weights that are measured, or all of them if asked.
        """
        *products, weights = partial_sums = [PartialSum() for _ in range(len(fields(Products)) + 1)]
        scatter = Scatter(2 * self._sampling.span - 1 if with_scatter and self._sampling.span else 0)
        # On a device without float64, autocast would take the dot products in half precision.
        with self._ranks.holding_errors(), torch.autocast(self._device.type, enabled=False):
            for part in (self._trajectory, self._average):
                part.vectors = part.coordinates.settle(part.vectors)
            self._trajectory.advance(Products(*products), written)
            scatter.add(self._trajectory.coordinates.blocks, self._trajectory.vectors)
            if check_all:
                for block, chunk in self._average.coordinates.chunks_in_place():
                    weights.add(chunk.sum(dtype=block.dtype), block)
        *sums, writes = self._ranks.sum(totals([*partial_sums, *scatter.sums.values(), len(written)], self._device))
        summed = Products(*sums[: len(products)])
        sum_of_weights, *dots = sums[len(products) :]
        finite = math.isfinite(sum_of_weights if check_all else summed.square)
        measurement = replace(self._trajectory.interpret(summed, finite=finite), scatter=scatter.interpret(dots))
        return measurement, self._outside_change(summed, written, bool(writes))

    def add_to_average(self, weight: int) -> None:
        with self._ranks.holding_errors():
            if weight == 1:
                self.discard_average()
                # The two averages share one place on the device. This one steers training, so it goes first.
                self._average.vectors = self.running_average.lend_device_memory()
            self._average.add(weight)

    def discard_average(self) -> None:
        spare, self._average.vectors = self._average.vectors, []
        self.running_average.take_device_memory(spare)

    def jump_to_average(self) -> None:
        self._jump_to(self._average)
        with self._ranks.holding_errors():
            self.discard_average()
            self._trajectory.after_jump()

    def add_to_running_average(self, step: int) -> None:
        with self._ranks.holding_errors():
            self.running_average.add(step, may_use_device=not self._average.vectors)

    def jump_to_running_average(self) -> None:
        self._jump_to(self.running_average)

    def state(self) -> dict[str, Any]:
        """All but the tensors."""
        return {
            "vectors": {kind: len(part.vectors) for kind, part in self.parts.items()},
            "last_square": self._trajectory.last_square,
            "steps_in_mean": self._trajectory.steps_in_mean,
            "jump_test": asdict(self._jump_test),
            "running_steps": [self.running_average.after_step, self.running_average.last_step],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._trajectory.last_square, self._trajectory.steps_in_mean = state["last_square"], state["steps_in_mean"]
        self._jump_test = JumpTest(**state["jump_test"])
        self.running_average.after_step, self.running_average.last_step = state["running_steps"]

    def tensors(self) -> dict[str, Tensor]:
        """All vectors, keyed `<kind>.<vector>/<block>`."""
        return {
            f"{kind}.{index}/{block}": values
            for kind, part in self.parts.items()
            for index, vector in enumerate(part.vectors)
            for block, values in enumerate(vector)
        }

    def _outside_change(self, sums: Products[float], written: set[str], any_rank_saw_writes: bool) -> str | None:
        if self._jump_test.finds_a_rewrite(sums, has_writes=any_rank_saw_writes):
            names = f" ({min(written)}{' and others' if len(written) > 1 else ''})" if written else ""
            return f"weights{names} were overwritten outside the optimizer, as by a load or a merge and reset"
        if self._jump_test.finds_a_jump(sums, self._norm_square, is_averaging=bool(self._average.vectors)):
            times = math.sqrt(sums.move / sums.previous_move)
            return f"the weights jumped {times:.3g} times as far as before, as after a load, a reset or a divergence"
        return None

    def _norm_square(self) -> float:
        square = PartialSum()
        with self._ranks.holding_errors(), torch.autocast(self._device.type, enabled=False):
            for block, point in self._trajectory.last_point():
                square.add_dot(point, point, block)
        return self._ranks.sum(totals([square], self._device))[0]

    def _bind(self, shards: list[Shard]) -> None:
        shards = sorted(shards, key=lambda shard: shard.name)
        self.regions: dict[str, Region] = {shard.name: shard.region for shard in shards}
        self.is_replicated = all(shard.replicas == self._ranks.count for shard in shards)
        everything = AllCoordinates(shards, offload=self._offload)
        self._device = everything.blocks[0].home if everything.blocks else torch.device("cpu")
        self._average, self.running_average = Average(everything), RunningAverage(everything)
        self._trajectory: Trajectory
        if self._sampling.span is not None:
            self._trajectory = SampledTrajectory(SampledCoordinates(shards, offload=self._offload), self._sampling.span)
        else:
            self._trajectory = MeanTrajectory(everything) if self._sampling.takes_means else FullTrajectory(everything)

    def _jump_to(self, average: Average | RunningAverage) -> None:
        def change_masters() -> None:
            with self._ranks.holding_errors():
                average.coordinates.write(average.vectors[0])

        self._weights.write(change_masters)
