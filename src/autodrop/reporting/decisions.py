"""The schedule's decisions, in words."""

from ..schedule import Decision, Schedule
from .log import Log
from .messages import counted
from .run_view import RunView


def explain(
    log: Log,
    run: RunView,
    decision: Decision,
    *,
    step: int,
    rate_before: float,
    loss: float | None,
    angle: float | None,
) -> None:
    place = f"step {step}" if loss is None else f"step {step}, at a loss of {loss:.4g}"
    why = _in_plain_words(run, decision, angle)
    if run.config.observe:
        log.info(f"{place}: {why}. Observing only: nothing changes.")
    elif decision.event != "drop":
        window = counted(run.schedule.settings.delay, "snapshot")
        log.info(f"{place}: {why}. Averaging up to {window} of the weights before the rate comes down.")
    else:
        # Under "auto", an earlier line has given the reason for an average.
        is_told = run.config.policy == "auto" and decision.weight > 1
        log.info(f"{place}: {_change(run, decision, step, rate_before)}{f', because {why}' * (not is_told)}.")


def announce_the_end(log: Log, schedule: Schedule, step: int, decision: Decision) -> None:
    end = schedule.requested_end
    log.info(f"step {step}: the rate ramps down, and the run ends at step {end}, because {decision.reason}.")


def _in_plain_words(run: RunView, decision: Decision, angle: float | None) -> str | None:
    """The history has the rule's own figures, and so has the log of a published rule."""
    if run.config.policy != "auto":
        return decision.reason
    if decision.is_saturation and angle is not None:
        return (
            f"at this rate the weights now mostly wander (the angle between their moves has levelled off at "
            f"{angle:.0f}°, where 0° is straight on)"
        )
    if decision.event == "deadline":
        return (
            f"the weights still make progress, but the rate has to start falling by {run.schedule.plan.deadline_name}"
        )
    return decision.reason


def _change(run: RunView, decision: Decision, step: int, rate_before: float) -> str:
    schedule, rate_after = run.schedule, run.rate.largest()
    before, after = run.name(rate_before), run.name(rate_after)
    if decision.starts_ramp:
        floor = schedule.floor(schedule.requested_end or step)
        change = f"the rate drops from {before} on a ramp to {floor:.3g} at the last step"
    elif rate_after < rate_before:
        change = f"the rate drops from {before} to {after}"
    else:
        change = f"the rate cannot drop below min_lr, and stays at {after}"
    return f"averaged {counted(decision.weight, 'snapshot')}, and {change}" if decision.weight else change
