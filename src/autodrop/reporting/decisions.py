"""The schedule's decisions, in words."""

from ..schedule import Decision, Schedule
from .log import Log
from .messages import counted
from .run_view import RunView


def explain(log: Log, run: RunView, decision: Decision, step: int, rate_before: float) -> None:
    schedule, rate_after = run.schedule, run.rate.largest()
    if run.config.observe:
        log.info(f"step {step}: {decision.reason}. Observing only: nothing changes.")
        return
    if decision.event != "drop":
        window = counted(schedule.settings.delay, "snapshot")
        log.info(f"step {step}: {decision.reason}. Averaging up to {window} before the rate comes down.")
        return
    before, after = run.name(rate_before), run.name(rate_after)
    if decision.starts_ramp:
        floor = schedule.floor(schedule.requested_end or step)
        change = f"the rate drops from {before} on a ramp to {floor:.3g} at the last step"
    elif rate_after < rate_before:
        change = f"the rate drops from {before} to {after}"
    else:
        change = f"the rate cannot drop below min_lr, and stays at {after}"
    if decision.weight:
        change = f"averaged {counted(decision.weight, 'snapshot')}, and {change}"
    log.info(f"step {step}: {change}, because {decision.reason}.")


def announce_the_end(log: Log, schedule: Schedule, step: int, decision: Decision) -> None:
    end = schedule.requested_end
    log.info(f"step {step}: the rate ramps down, and the run ends at step {end}, because {decision.reason}.")
