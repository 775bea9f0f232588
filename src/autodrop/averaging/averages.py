"""The two means of a run: that of the window before a drop, and the running average, whose memory grows with the run.

They share one place on the device. The window's steers training, so it goes first.
"""

import math

from torch import Tensor, nn

from ..checkpoint.schema import AveragesState
from ..weights import Ranks
from ..weights.coordinates import Vector
from ..weights.followed import Layout
from .batch_statistics import BatchStatistics
from .mean import Mean

HALF_LIFE = 0.08  # of the steps so far
UPDATE_PERCENT = 1  # of the steps so far, between two updates
# With that half-life, the first s of t steps keep (s / t) ** POWER of the weight.
POWER = math.log(2) / HALF_LIFE


class Averages:
    def __init__(self, model: nn.Module, layout: Layout, ranks: Ranks) -> None:
        self._layout = layout
        self._ranks = ranks
        self.window = Mean(layout.everything)
        self.running = Mean(layout.everything)
        self.statistics = BatchStatistics(model, ranks)  # that suit the running average
        self._after_step = 0  # the running average covers the steps after this one
        self._last_update = 0

    def follow(self, layout: Layout) -> None:
        """The means stay only if they are of the same regions."""
        if layout.regions != self._layout.regions:
            self.forget()
        self._layout = layout
        self.window = self.window.in_coordinates(layout.everything)
        self.running = self.running.in_coordinates(layout.everything)

    def add_to_window(self, weight: int) -> None:
        """Add the `weight`-th snapshot, with that weight."""
        with self._ranks.holding_errors():
            if weight == 1:
                self.discard_window()
                self.window.start(self.running.lend_device_memory())
            else:
                self.window.settle()
                self.window.add(2 / (weight + 1))

    def discard_window(self) -> None:
        self.running.take_device_memory(self.window.release())

    def is_update_due(self, step: int) -> bool:
        return not self.running or step > self._last_update + self._last_update * UPDATE_PERCENT // 100

    def update_running(self, step: int) -> None:
        """The weights at `step` stand for all steps since the last update."""
        share = 1.0
        with self._ranks.holding_errors():
            if self.running:
                share = (1 - (self._last_update / step) ** POWER) / (1 - (self._after_step / step) ** POWER)
                if not self.window:
                    self.running.settle()
                self.running.add_if_finite(share)
            else:
                self._after_step = step - 1
                self.running.start([], may_use_device=not self.window)
        self._last_update = step
        self.statistics.add(share)

    def forget_running_since(self, step: int) -> None:
        """If it has weights from that step or later."""
        if self._last_update >= step:
            self.forget_running()

    def forget_running(self) -> None:
        self.running.release()

    def forget(self) -> None:
        self.running.release()
        self.window.release()

    def state(self) -> AveragesState:
        return {"running_steps": [self._after_step, self._last_update]}

    def load(self, state: AveragesState) -> None:
        self._after_step, self._last_update = state["running_steps"]

    def saved_window(self) -> tuple[list[Vector], None]:
        return self.window.vectors, None

    def saved_running(self) -> tuple[list[Vector], Tensor | None]:
        return self.running.vectors, self.statistics.state() if self.running else None

    def load_window(self, vectors: list[Vector], _: Tensor | None) -> None:
        self.window = Mean(self._layout.everything, vectors)

    def load_running(self, vectors: list[Vector], statistics: Tensor | None) -> None:
        self.running = Mean(self._layout.everything, vectors)
        self.statistics.restore(statistics)
