"""What is fixed for a run: its rule, its end, and the deadline for its ramp."""

from collections.abc import Callable

from ..config import AutoDropConfig
from .auto import MEASUREMENTS_PER_RUN, AutoRule
from .paper import PaperRule
from .rule import Rule
from .smoothed import SmoothedRule
from .state import State
from .values import RunShape

# A rate is tuned for a schedule that decays from the start, so holding all of it would be too much.
HELD_SHARE = 0.75
LATEST_RAMP_PERCENT = 80
# Data that comes round again looks like travel, so the angle would let such a run hold its rate and overfit.
# With more epochs, each span has whole ones in it from the start.
FEW_EPOCHS = 10
RULES: dict[str, Callable[[AutoDropConfig, RunShape], Rule]] = {
    "auto": AutoRule,
    "paper": PaperRule,
    "smoothed": SmoothedRule,
}


class Plan:
    def __init__(self, config: AutoDropConfig, shape: RunShape) -> None:
        self.policy = config.policy
        self.rule = RULES[config.policy](config, shape)
        self.settings = self.rule.settings
        self.keeps_its_decay = shape.keeps_its_decay
        self.end = shape.total_steps if config.policy == "auto" else None  # of the planned ramp
        replaces_a_decay = self.end is not None and not (config.keep_schedule or shape.stays_level)
        self.held_share = HELD_SHARE if replaces_a_decay else 1.0
        self.deadline, self.deadline_name = _deadline(config, self.end, shape.steps_per_epoch)

    def saved(self) -> dict[str, float | None]:
        """All that the meaning of a state depends on."""
        return self.settings.plan() | ({"total_steps": self.end} if self.policy == "auto" else {})

    def interval(self, state: State) -> int:
        return (state.ramp and state.ramp.interval) or self.rule.interval_at(state.level)

    def is_past_deadline(self, step: int) -> bool:
        return self.deadline is not None and step > self.deadline

    def is_over(self, state: State, step: int) -> bool:
        """Whether the angle has nothing left to decide."""
        has_ended = self.end is not None and (self.keeps_its_decay or step >= self.end)
        return state.phase == "ramp" or (state.phase != "finish" and has_ended)

    def averages_at(self, state: State, step: int) -> bool:
        """Whether the weights at `step` are due to enter an average, whatever the angle."""
        is_late = self.is_past_deadline(step + self.settings.delay * self.interval(state))
        return not self.is_over(state, step) and (state.is_averaging or is_late)


def _deadline(config: AutoDropConfig, end: int | None, epoch: int | None) -> tuple[int | None, str]:
    """The step by which the ramp begins, and its name."""
    latest = None if end is None else LATEST_RAMP_PERCENT * end // 100
    # A kept schedule has a decay of its own, and the epoch of a very short run has too few steps to learn from.
    has_few_epochs = epoch and end and MEASUREMENTS_PER_RUN <= end <= FEW_EPOCHS * epoch
    if has_few_epochs and epoch and latest and epoch < latest and not config.keep_schedule:
        return epoch, "the end of the first epoch"
    return latest, f"{LATEST_RAMP_PERCENT}% of the run"
