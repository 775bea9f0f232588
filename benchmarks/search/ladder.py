"""The whole state of a search, as plain numbers. A rule is a function of it."""

from dataclasses import dataclass
from statistics import fmean

HARMLESS = 1.03  # times the best score
MOVED = 0.005  # of the first score


@dataclass(frozen=True)
class Rung:
    """Some steps at one rate, and the loss of each probe batch at their mean weights."""

    rate: float
    losses: tuple[float, ...]

    @property
    def score(self) -> float:
        return fmean(self.losses)


#: The first rung has the rate zero, and scores the first weights.
Ladder = list[Rung]


@dataclass(frozen=True)
class Setting:
    """What a rule knows of the run."""

    user_rate: float
    find_lr: bool
    uses_sgd: bool


def best_rung(ladder: Ladder) -> Rung:
    return min(ladder, key=lambda rung: rung.score)


def climbed(ladder: Ladder) -> Ladder:
    """The rungs that count. Those that did harm from the very start were undone."""
    start, *rungs = ladder
    while rungs and rungs[0].score > HARMLESS * start.score:
        del rungs[0]
    return rungs


def has_moved(ladder: Ladder) -> bool:
    return any(abs(rung.score / ladder[0].score - 1) > MOVED for rung in climbed(ladder))
