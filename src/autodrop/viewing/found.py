"""What `find_lr` answers, as data, in words and as a picture."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

from .picture_file import Location, importing_matplotlib, save

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FoundTrial(TypedDict):
    round: int  # from 1; the trials of a round share their batches, and its first is at the rate zero
    rate: float
    loss: float | None  # the mean over its second half; `None` if it diverged
    losses: list[float | None]  # of each step; `None` if one was not finite


@dataclass(frozen=True, kw_only=True, repr=False)
class FoundRate:
    """Rates are those of the parameter group with the largest. Where it cannot tell, the first three are `None`."""

    rate: float | None
    low: float | None
    high: float | None
    harmful: float | None  # the lowest rate that clearly raised the loss
    given: float
    batch_size: int  # over all ranks and accumulated batches
    steps: int  # of the run that it is for
    is_cut_short: bool
    trials: list[FoundTrial]

    def plot(self, output: Location | None = None) -> "Figure":
        """Draw the trials and the answer, write them to a PNG, SVG or PDF file if one is named, and return that."""
        with importing_matplotlib():
            from .trial_panels import draw_answer
        return save(draw_answer(self), output)

    def headline(self) -> str:
        if self.rate is not None:
            return f"Pass the rate {self.rate:g}. The trials put the best between {self.low:g} and {self.high:g}."
        if self.is_cut_short:
            return "There is no rate to give: the budget ran out before the trials had passed the best one."
        return "There is no rate to give: no trial clearly learnt more than the rates to either side of it."

    def __repr__(self) -> str:
        rates = [trial["rate"] for trial in self.trials if trial["rate"]]
        spent = sum(len(trial["losses"]) for trial in self.trials)
        harm = "None did harm." if self.harmful is None else f"The lowest rate that did harm was {self.harmful:.2g}."
        lines = [
            self.headline(),
            f"That is for a run of {self.steps:,} steps in batches of {self.batch_size:,}. You gave {self.given:g}.",
            f"The trials took {spent:,} steps, at rates from {min(rates):.2g} to {max(rates):.2g}. {harm}",
        ]
        doubt = "A few steps can mislead, and a sweep's best often lies outside that range."
        return "\n".join([*lines, doubt] if self.rate else lines)
