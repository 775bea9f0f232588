"""Compares an angle with the one that pure noise would give."""

import math

# Noise shares. On tasks from scratch and fine-tunes alike, spans of a tenth of the run give about 0.85 at the best
# rate, 0.4 less at a tenth of it, and 0.4 more at ten times.
AT_THE_BEST_RATE = 0.85
PER_DECADE = 0.4


def random_walk_degrees(steps: float, momentum: float) -> float:
    """The angle between moves of `steps` steps when the gradients are pure noise. Below it, training gets somewhere."""
    carried = momentum * (1 - momentum**steps) / (1 - momentum**2)
    return math.degrees(math.acos(carried * (1 - momentum**steps) / (steps - 2 * carried)))


def noise_share(angle: float, steps: float, momentum: float) -> float:
    """0 while the weights travel straight, 1 for a random walk, and more when they bounce."""
    return _turn(angle) / _turn(random_walk_degrees(steps, momentum))


def degrees_at(share: float, steps: float, momentum: float) -> float:
    """The angle that has this noise share."""
    return math.degrees(math.acos(1 - share * _turn(random_walk_degrees(steps, momentum))))


def factor_to_the_best_rate(share: float) -> float:
    """The share levels off at both ends, so it can tell of no more than a factor of ten."""
    return float(10 ** max(-1.0, min(1.0, (AT_THE_BEST_RATE - share) / PER_DECADE)))


def _turn(degrees: float) -> float:
    return 1 - math.cos(math.radians(degrees))
