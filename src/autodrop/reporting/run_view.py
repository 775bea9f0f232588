"""The parts of a run that reports are about. They are only read."""

from dataclasses import dataclass

from ..config import AutoDropConfig
from ..rate.learning_rate import LearningRate
from ..rehearsal.rehearsal import Rehearsal
from ..schedule import RunShape, Schedule


@dataclass(frozen=True)
class RunView:
    config: AutoDropConfig
    shape: RunShape
    rate: LearningRate
    rehearsal: Rehearsal
    schedule: Schedule

    @property
    def given_rate(self) -> float:
        """The user's, for the group with the largest."""
        choice = self.rehearsal.choice
        return as_typed(self.rate.uncapped_peak() if choice is None else choice["given"])

    @property
    def found_rate(self) -> float:
        return as_typed(self.rate.peak())

    def name(self, rate: float) -> str:
        return self.rate.groups().name(rate)


def as_typed(rate: float) -> float:
    return float(f"{rate:.12g}")
