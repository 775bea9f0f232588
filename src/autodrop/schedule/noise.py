"""Compares an angle with the one that pure noise would give."""

import math

# A noise share is 0 while the weights travel straight, 1 for a random walk, and more when they bounce. On tasks from
# scratch and fine-tunes alike, spans of a tenth of the run give about this at the best rate.
AT_THE_BEST_RATE = 0.85


def random_walk_degrees(steps: float, momentum: float) -> float:
    """The angle between moves of `steps` steps when the gradients are pure noise. Below it, training gets somewhere."""
    carried = momentum * (1 - momentum**steps) / (1 - momentum**2)
    return math.degrees(math.acos(carried * (1 - momentum**steps) / (steps - 2 * carried)))


def degrees_at(share: float, steps: float, momentum: float) -> float:
    """The angle that has this noise share."""
    return math.degrees(math.acos(1 - share * _turn(random_walk_degrees(steps, momentum))))


def _turn(degrees: float) -> float:
    return 1 - math.cos(math.radians(degrees))
