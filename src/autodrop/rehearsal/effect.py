"""What a trial's rate did to the losses, batch for batch, beside the trial at the rate zero. All else cancels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median, stdev

ERRORS = 3  # by which a gain has to differ from another
# Shares of the loss.
HARM = 0.03
RUIN = 0.25  # is harm however much the losses scatter


@dataclass(frozen=True)
class Effect:
    rate: float
    falls: Sequence[float]  # of each loss, as a share of the loss; none if the trial ended early

    @property
    def gain(self) -> float:
        return fmean(_second_half(self.falls)) if self.falls else -math.inf

    @property
    def size(self) -> float:
        return math.hypot(*self.falls) / math.sqrt(len(self.falls)) if self.falls else math.inf

    @property
    def learns(self) -> bool:
        return _is_clearly_positive(self.falls)

    @property
    def harms(self) -> bool:
        return -self.gain > RUIN or (-self.gain > HARM and _is_clearly_positive([-fall for fall in self.falls]))

    def beats(self, other: "Effect", errors: float = ERRORS) -> bool:
        return _is_clearly_positive(
            [ours - theirs for ours, theirs in zip(self.falls, other.falls, strict=False)], errors
        )

    def turn_from(self, other: "Effect") -> float:
        """The angle between the two in degrees, up to a right one. It is zero where one only does more of the same."""
        overlap = sum(ours * theirs for ours, theirs in zip(self.falls, other.falls, strict=False))
        if overlap <= 0:
            return 90.0
        return math.degrees(math.acos(min(1.0, overlap / math.hypot(*self.falls) / math.hypot(*other.falls))))


class Baseline:
    """The trial at the rate zero. Steps at which its loss is not finite count for none."""

    def __init__(self, losses: Sequence[float]) -> None:
        self.losses = losses
        finite = list(filter(math.isfinite, losses))
        self.loss = fmean(_second_half(finite))
        # A constant in the loss says nothing of how far that can move, and may also bring it to zero.
        scatter = stdev(finite)
        self.unit = min(max(scatter, abs(self.loss)), max(1.0, 100 * scatter)) or 1.0

    def effect(self, rate: float, losses: Sequence[float]) -> Effect:
        return Effect(rate, self._falls(losses) if len(losses) == len(self.losses) else [])

    def is_ruined_by(self, losses: Sequence[float]) -> bool:
        """Whether a trial that has begun with these is not worth finishing."""
        count = max(3, len(self.losses) // 6)
        latest = self._falls(losses)[-count:]
        return len(latest) == count and max(latest) < 0 and -median(latest) > RUIN

    def _falls(self, losses: Sequence[float]) -> list[float]:
        pairs = zip(self.losses, losses, strict=False)
        return [(before - loss) / self.unit for before, loss in pairs if math.isfinite(before)]


def _second_half(values: Sequence[float]) -> Sequence[float]:
    return values[len(values) // 2 :]


def _is_clearly_positive(values: Sequence[float], errors: float = ERRORS) -> bool:
    late = _second_half(values)
    return len(late) > 1 and fmean(late) > errors * stdev(late) / math.sqrt(len(late))
