"""Comes to the rate from below, a rung at a time. A level is a rate over the user's.

The rate is constant on each rung: under a rising one, the latest moves drown the others, and all rates look alike.
"""

from dataclasses import dataclass, field

from .noise import AT_THE_BEST_RATE, factor_to_the_best_rate

RUNG = 4
FIRST_LEVEL = 1 / RUNG**2
# Adam's first steps turn sharply at any rate.
UNJUDGED_STEPS = 10
SHORTEST_SPAN = 5

# Noise shares.
STRAIGHT = 0.4
BOUNCING = 1.05  # weight decay lifts even a random walk a little above 1
ROOM_FOR_A_RUNG = 0.65  # the best rate is about a rung further up
# Of a whole span. A few directions of noise can line up by chance over less.
LEAST_WHOLENESS = 0.3

APPROACH = "approach"  # up to the user's rate, which only strong evidence speaks against
EXPLORE = "explore"  # beyond a rate that was accepted, which only travel speaks for
SETTLED = "settled"
SEARCHED = "searched"  # the search has set the level, which the angle leaves alone


@dataclass(frozen=True)
class NoiseShare:
    """The noise share of two spans."""

    share: float
    steps: float  # in each span
    wholeness: float  # their length over that of whole spans

    @property
    def rules_out_bouncing(self) -> bool:
        return self.steps >= SHORTEST_SPAN and self.share < 1

    @property
    def shows_travel(self) -> bool:
        """The shorter the spans, the more of their angle is chance, and the straighter the path must be."""
        return self.steps >= SHORTEST_SPAN and self.share < STRAIGHT + (AT_THE_BEST_RATE - STRAIGHT) * self.wholeness

    @property
    def proves_travel(self) -> bool:
        """Enough to go past the user's rate."""
        return self.shows_travel and self.steps >= 2 * SHORTEST_SPAN and self.wholeness >= LEAST_WHOLENESS


@dataclass
class Climb:
    """Where a `Climber` stands."""

    phase: str | None = None  # `None` in a run that does not climb
    level: float = 1.0
    # The rate glides to each rung, since a sudden rise could make the loss spike.
    previous_level: float = 1.0
    left_at: int = 0
    reached_at: int = 0
    shares: list[float] = field(default_factory=list)  # the latest of the approach, on this rung

    def level_at(self, step: int) -> float:
        """For the optimizer step that follows `step` steps."""
        if step + 1 >= self.reached_at:
            return self.level
        done = max(1, step + 1 - self.left_at) / (self.reached_at - self.left_at)
        return self.previous_level + (self.level - self.previous_level) * done

    def rise(self, level: float, step: int, glide_steps: int) -> None:
        self.previous_level = self.level
        self.level = level
        self.left_at = step
        self.reached_at = step + glide_steps

    def step_back(self) -> None:
        """To the best rate that the last share points to, but by no more than a rung."""
        self.phase = SETTLED
        self.level *= max(1 / RUNG, factor_to_the_best_rate(self.shares[-1]))

    def next_level(self, share: float) -> float:
        return self.level * (RUNG if share < ROOM_FOR_A_RUNG else 2)

    def bounces_beyond_doubt(self) -> bool:
        """A share near 1 alone is no evidence: a plateau, which a lower rate would never leave, has one too.

        Noise in few directions makes the shares scatter, so the lowest must clear the bar by half of their range.
        """
        return min(self.shares) - (max(self.shares) - min(self.shares)) / 2 > BOUNCING
