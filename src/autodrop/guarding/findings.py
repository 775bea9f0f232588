"""What a look at the run can find."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BlowUp:
    step: int  # at which it was first seen, or from which the loss shows it
    losses: tuple[float, float] | None = None  # before and after a jump; `None` if the weights are not finite
    back_to: int | None = None  # the step of the good weights, if they were put back
    lowers_the_rate: bool = False
    is_fatal: bool = False
    jumped_at: int | None = None  # where the loss was up before the weights ceased to be finite

    @property
    def damaged_from(self) -> int:
        """A step's loss is that of the weights from the step before."""
        jumped_at = self.step if self.losses else self.jumped_at
        return self.step if jumped_at is None else jumped_at - 1


@dataclass(frozen=True)
class FalseAlarm:
    """The good weights had as high a loss, so the data had changed."""
