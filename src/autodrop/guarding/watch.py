"""Tells from the training loss, a block of steps at a time, when it has jumped and when it is back. No tensors."""

import math
from statistics import fmean, median

from ..checkpoint.schema import JumpState, WatchState

CALM_BLOCKS = 8  # that are remembered
FEWEST_CALM_BLOCKS = 3
# A jump is above both: in deviations of a block's mean, and as a share of the loss or of its fall so far.
DEVIATIONS = 5
SHARE = 0.1
HEALED = 0.4  # of that margin
HEALING_BLOCKS = 4


class Watch:
    def __init__(self) -> None:
        self.jump: JumpState | None = None
        self._first_loss: float | None = None
        self._calm: list[tuple[float, float]] = []  # each block's mean, and the variance of that

    @property
    def usual_loss(self) -> float:
        """The level of the latest calm blocks."""
        return median(mean for mean, _ in self._calm[-FEWEST_CALM_BLOCKS:])

    def take(self, losses: dict[int, float]) -> bool:
        """`losses` are a block's, by step. Returns whether they vouch for the weights from before it."""
        if not losses:
            return self.jump is None
        vouches = self._excess(losses) <= HEALED
        self.jump = self.jump_with(losses)
        finite = list(filter(math.isfinite, losses.values()))
        if self.jump is None and finite:
            self._remember(finite)
        return vouches and bool(finite)

    def jump_with(self, losses: dict[int, float]) -> JumpState | None:
        """As it would stand after a block of these."""
        if not losses:
            return self.jump
        if self._excess(losses) <= (1 if self.jump is None else HEALED):
            return None
        mean, usual, margin = _mean(losses), self.usual_loss, self._margin()
        step = next((step for step, loss in losses.items() if not loss <= usual + margin), min(losses))
        before = self.jump or JumpState(step=step, blocks=0, loss=None, is_healing=False, is_reported=False)
        pace = 1.0 if before["loss"] is None or mean >= before["loss"] else (mean - usual) / (before["loss"] - usual)
        return {
            **before,
            "blocks": before["blocks"] + 1,
            "loss": mean if math.isfinite(mean) else None,
            "is_healing": (mean - usual) * pace**HEALING_BLOCKS <= margin * HEALED,
        }

    def is_calm_through(self, losses: dict[int, float]) -> bool:
        is_known = bool(losses) and len(self._calm) >= FEWEST_CALM_BLOCKS
        return is_known and self.jump is None and self._excess(losses) <= 1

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

    def _excess(self, losses: dict[int, float]) -> float:
        """In margins. A collapse may creep, so a jump begins from the lowest calm level, and ends at the latest."""
        if not self._calm:
            return 0.0
        means = [mean for mean, _ in self._calm]
        starts = range(max(1, len(means) + 1 - FEWEST_CALM_BLOCKS))
        lowest = min(median(means[start : start + FEWEST_CALM_BLOCKS]) for start in starts)
        return (_mean(losses) - (lowest if self.jump is None else self.usual_loss)) / (self._margin() or math.ulp(0))

    def _remember(self, losses: list[float]) -> None:
        mean = fmean(losses)
        variance = fmean((loss - mean) ** 2 for loss in losses) / max(1, len(losses) - 1)  # of the mean
        self._first_loss = mean if self._first_loss is None else self._first_loss
        self._calm = [*self._calm, (mean, variance)][-CALM_BLOCKS:]

    def _margin(self) -> float:
        # Batches that are grouped, as by length, make whole blocks differ by more than their steps suggest.
        # A steady fall is no such scatter, and leaves each block between its neighbours.
        means = [mean for mean, _ in self._calm]
        bends = [abs(means[i] - median(means[i - 1 : i + 2])) for i in range(1, len(means) - 1)]
        deviation = max(math.sqrt(median(variance for _, variance in self._calm)), 2 * fmean(bends or [0]))
        fall = (self._first_loss or 0.0) - self.usual_loss
        share = SHARE if len(means) >= FEWEST_CALM_BLOCKS else 1  # until the scatter is known, the loss must double
        return max(DEVIATIONS * deviation, share * max(abs(self.usual_loss), fall))


def _mean(losses: dict[int, float]) -> float:
    """A few are not finite wherever a loss scaler is at work, or a batch has nothing to predict."""
    finite = list(filter(math.isfinite, losses.values()))
    return fmean(finite) if finite else math.inf
