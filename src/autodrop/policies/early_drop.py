"""Tells, from the two halves of a run so far, whether its rate is far too high."""

from .base import Measurement

# At a good rate the halves of a young run meet at 70° to 82°; here they are all but unrelated.
WANDERING_DEGREES = 85.0
# Of the first weights' norm. A run that stays nearer than this has not lost what it started with.
FAR = 0.25
SMALLEST_FACTOR = 0.1
# Three times the memory of momentum 0.9.
FIRST_STEP = 30
# Later on, weight decay and noise bring a well-tuned run to the same angle.
LAST_STEP = 500
# Below this ratio of the halves, the run has converged, or other weights were loaded into it.
LEAST_BALANCE = 0.1


def first_verdict(warmup_steps: int) -> int | None:
    """The first step at which enough of the run was at its full rate, unless that is too late."""
    step = max(FIRST_STEP, 2 * warmup_steps)
    return step if step <= LAST_STEP else None


def is_far_out(measurement: Measurement) -> bool:
    return measurement.distance > FAR


def is_wandering(measurement: Measurement) -> bool:
    if measurement.angle is None or measurement.balance < LEAST_BALANCE:
        return False
    return measurement.angle >= WANDERING_DEGREES and is_far_out(measurement)


def factor(measurement: Measurement) -> float:
    """What would have kept the weights near. It is close to 1 for a run that was only just too far out."""
    return max(SMALLEST_FACTOR, FAR / measurement.distance)


def reason(measurement: Measurement) -> str:
    return (
        f"the angle saturated early, at {measurement.angle:.1f}°, "
        f"with the weights {measurement.distance:.2f} times their norm from the start"
    )
