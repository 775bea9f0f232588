"""Tells from the training loss, a block of steps at a time, when it has jumped and when it is back. No tensors."""

import math
from statistics import fmean, median

from ..checkpoint.schema import JumpState, WatchState

CALM_BLOCKS = 8  # that are remembered
FEWEST_CALM_BLOCKS = 3
# A jump is above all three: in deviations of a block's mean, and as shares of the loss and of its fall so far.
DEVIATIONS = 5
SHARE_OF_THE_LOSS = 0.1
SHARE_OF_THE_FALL = 0.1
HEALED = 0.4  # of that margin
HEALING_BLOCKS = 4


class Watch:
    def __init__(self) -> None:
        self.jump: JumpState | None = None
        self._first_loss: float | None = None
        self._calm: list[tuple[float, float]] = []  # each block's mean, and the variance of that

    @property
    def is_raised(self) -> bool:
        return self.jump is not None

    @property
    def usual_loss(self) -> float:
        """The level of the latest calm blocks."""
        return median(mean for mean, _ in self._calm[-FEWEST_CALM_BLOCKS:])

    def take(self, losses: dict[int, float]) -> bool:
        """`losses` are a block's, by step. Returns whether they vouch for the weights from before it."""
        finite = [loss for loss in losses.values() if math.isfinite(loss)]
        if not losses or (not finite and len(self._calm) < FEWEST_CALM_BLOCKS):
            return not (losses or self.is_raised)
        mean = fmean(finite) if finite else math.inf  # a few are not finite wherever a loss scaler is at work
        if len(self._calm) >= FEWEST_CALM_BLOCKS:
            excess = mean - self.usual_loss
            margin = self._margin()
            if excess > margin * (HEALED if self.is_raised else 1):
                self._note_jump(losses, mean, margin)
                return False
            if excess > margin * HEALED:
                self._remember(finite)
                return False
        self.jump = None
        self._remember(finite)
        return True

    def report_the_jump(self) -> bool:
        """Returns whether that is news."""
        assert self.jump is not None
        is_news = not self.jump["is_reported"]
        self.jump = {**self.jump, "is_reported": True}
        return is_news

    def forget_the_jump(self, undone_blocks: int) -> None:
        """And the blocks that led up to it, or the next one would be judged against them."""
        self.jump = None
        self._calm = self._calm[: max(FEWEST_CALM_BLOCKS, len(self._calm) - undone_blocks)]

    def accept_the_jump(self) -> None:
        """The loss stays where it is now."""
        self.jump = None
        self._calm = []

    def state(self) -> WatchState:
        return {"first_loss": self._first_loss, "calm": [list(block) for block in self._calm], "jump": self.jump}

    def load(self, state: WatchState) -> None:
        self._first_loss = state["first_loss"]
        self._calm = [(mean, variance) for mean, variance in state["calm"]]
        self.jump = state["jump"]

    def _note_jump(self, losses: dict[int, float], mean: float, margin: float) -> None:
        usual = self.usual_loss
        step = next((step for step, loss in losses.items() if not loss <= usual + margin), min(losses))
        before = self.jump or JumpState(step=step, blocks=0, loss=None, is_healing=False, is_reported=False)
        pace = 1.0 if before["loss"] is None else min(1.0, (mean - usual) / (before["loss"] - usual))
        self.jump = {
            **before,
            "blocks": before["blocks"] + 1,
            "loss": mean if math.isfinite(mean) else None,
            "is_healing": (mean - usual) * pace**HEALING_BLOCKS <= margin * HEALED,
        }

    def _remember(self, losses: list[float]) -> None:
        mean = fmean(losses)
        variance = fmean((loss - mean) ** 2 for loss in losses) / max(1, len(losses) - 1)  # of the mean
        self._first_loss = mean if self._first_loss is None else self._first_loss
        self._calm = [*self._calm, (mean, variance)][-CALM_BLOCKS:]

    def _margin(self) -> float:
        # Batches that are grouped, as by length, make whole blocks differ by more than their steps suggest.
        # A steady fall is no such scatter, and leaves each block between its neighbours.
        means = [mean for mean, _ in self._calm]
        scatter = 2 * fmean(abs(means[i] - median(means[i - 1 : i + 2])) for i in range(1, len(means) - 1))
        deviation = max(math.sqrt(median(variance for _, variance in self._calm)), scatter)
        fall = (self._first_loss or 0.0) - self.usual_loss
        return max(DEVIATIONS * deviation, SHARE_OF_THE_LOSS * abs(self.usual_loss), SHARE_OF_THE_FALL * fall)
