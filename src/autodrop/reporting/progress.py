"""Where a run stands."""

from dataclasses import dataclass, field
from typing import TypedDict


class Record(TypedDict):
    """One measurement."""

    step: int
    angle: float | None  # in degrees
    lr: float  # of the group with the largest rate, for the next step
    event: str | None  # "climb", "settled", "saturated", "deadline", "finish" or "drop"
    reason: str | None


@dataclass
class Progress:
    steps: int = 0
    due: int = 0  # the step of the next snapshot
    drops: int = 0
    history: list[Record] = field(default_factory=list)
