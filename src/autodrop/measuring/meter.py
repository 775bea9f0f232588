"""Measures the angle of the followed weights, over all ranks."""

import math
from dataclasses import fields

import torch

from ..checkpoint.schema import MeterState
from ..schedule import Measurement, Sampling
from ..weights import Ranks
from ..weights.coordinates import Coordinates, Vector
from ..weights.followed import Layout
from .jumps import JumpTest, OutsideChange
from .sums import PartialSum, totals
from .trajectory import FullTrajectory, MeanTrajectory, Products, SampledTrajectory, Trajectory


class Meter:
    def __init__(self, layout: Layout, ranks: Ranks, sampling: Sampling) -> None:
        self._layout = layout
        self._ranks = ranks
        self._sampling = sampling
        self._trajectory = self._trajectory_of(layout)
        self._jump_test = JumpTest()

    @property
    def is_started(self) -> bool:
        return bool(self._trajectory.vectors)

    def coordinates_in(self, layout: Layout) -> Coordinates:
        return layout.everything if self._sampling.span is None else layout.sample

    def follow(self, layout: Layout) -> None:
        """The snapshots stay only if they are of the same regions."""
        old = self._trajectory
        keeps_snapshots = layout.regions == self._layout.regions
        self._layout = layout
        self._trajectory = new = self._trajectory_of(layout)
        if keeps_snapshots:
            new.restore(new.coordinates.take_over(old.coordinates, old.vectors), old.last_square, old.steps_in_mean)

    def start(self) -> None:
        self.forget()
        with self._ranks.holding_errors():
            self._trajectory.start()

    def forget(self) -> None:
        self._trajectory.forget()

    def take_in_step(self) -> None:
        if isinstance(self._trajectory, MeanTrajectory) and self.is_started:
            with self._ranks.holding_errors():
                self._trajectory.take_in_step()

    def note_jump_to_average(self) -> None:
        with self._ranks.holding_errors():
            self._trajectory.after_jump()

    def measure(
        self, written: set[str], *, check_all: bool, is_averaging: bool
    ) -> tuple[Measurement, OutsideChange | None]:
        """The measurement, and how the weights were changed from outside if they were.

        `finite` covers the weights that are measured, or all of them if asked.
        """
        device = self._layout.device
        *products, weights = partial_sums = [PartialSum() for _ in range(len(fields(Products)) + 1)]
        # On a device without float64, autocast would take the dot products in half precision.
        with self._ranks.holding_errors(), torch.autocast(device.type, enabled=False):
            self._trajectory.settle()
            self._trajectory.advance(Products(*products), written)
            if check_all:
                for block, chunk in self._layout.everything.chunks_in_place():
                    weights.add(chunk.sum(dtype=block.dtype), block)
        *sums, sum_of_weights, writes = self._ranks.sum(totals([*partial_sums, len(written)], device))
        summed = Products(*sums)
        finite = math.isfinite(sum_of_weights if check_all else summed.square)
        measurement = self._trajectory.interpret(summed, finite=finite)
        if self._jump_test.finds_a_rewrite(summed, has_writes=bool(writes)):
            return measurement, OutsideChange(written=sorted(written))
        if self._jump_test.finds_a_jump(summed, self._norm_square, is_averaging=is_averaging):
            return measurement, OutsideChange(jump=math.sqrt(summed.move / summed.previous_move))
        return measurement, None

    def state(self) -> MeterState:
        test = self._jump_test
        return {
            "last_square": self._trajectory.last_square,
            "steps_in_mean": self._trajectory.steps_in_mean,
            "jump_test": {"recent_move": test.recent_move, "follows_a_rewrite": test.follows_a_rewrite},
        }

    def load(self, state: MeterState) -> None:
        self._trajectory.restore([], state["last_square"], state["steps_in_mean"])
        self._jump_test = JumpTest(state["jump_test"]["recent_move"], state["jump_test"]["follows_a_rewrite"])

    def saved_vectors(self) -> tuple[list[Vector], None]:
        return self._trajectory.vectors, None

    def load_vectors(self, vectors: list[Vector], _: torch.Tensor | None) -> None:
        self._trajectory.restore(vectors, self._trajectory.last_square, self._trajectory.steps_in_mean)

    def _norm_square(self) -> float:
        square = PartialSum()
        device = self._layout.device
        with self._ranks.holding_errors(), torch.autocast(device.type, enabled=False):
            for block, point in self._trajectory.last_point():
                square.add_dot(point, point, block)
        return self._ranks.sum(totals([square], device))[0]

    def _trajectory_of(self, layout: Layout) -> Trajectory:
        if self._sampling.span is not None:
            return SampledTrajectory(layout.sample, self._sampling.span)
        return MeanTrajectory(layout.everything) if self._sampling.takes_means else FullTrajectory(layout.everything)
