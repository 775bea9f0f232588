"""The schedule's decisions, in words."""

from ..config import AutoDropConfig
from ..schedule import Decision, Schedule
from .log import Log
from .messages import counted


def explain(
    log: Log,
    config: AutoDropConfig,
    decision: Decision,
    schedule: Schedule,
    step: int,
    rate_before: float,
    rate_after: float,
) -> None:
    if config.observe:
        log.info(f"step {step}: {decision.reason}. Observing only: nothing changes.")
        return
    if decision.event == "climb":
        return
    if decision.settles:
        _tell_of_the_settled_rate(log, decision, schedule, step)
        return
    if decision.event != "drop":
        window = counted(schedule.settings.delay, "snapshot")
        log.info(f"step {step}: {decision.reason}. Averaging up to {window} before the rate comes down.")
        return
    before, after = (schedule.user.name(rate / (schedule.user.rate or 1.0)) for rate in (rate_before, rate_after))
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


def _tell_of_the_settled_rate(log: Log, decision: Decision, schedule: Schedule, step: int) -> None:
    own = schedule.user.rate
    rate = max(schedule.held_rate, min(own, schedule.settings.min_lr))
    averaged = f"averaged {counted(decision.weight, 'snapshot')}, and " if decision.weight else ""
    place = "your own" if rate == own else f"{'above' if rate > own else 'below'} your {schedule.user.name()}"
    rates = schedule.user.name(rate / own)
    line = f"step {step}: {averaged}the rate settles at {rates}, {place}, because {decision.reason}."
    if rate < own:
        log.warning(f"{line} To go straight to your rate, set early_drop=False.")
    else:
        log.info(line)


def announce_the_end(log: Log, schedule: Schedule, step: int, decision: Decision) -> None:
    end = schedule.requested_end
    log.info(f"step {step}: the rate ramps down, and the run ends at step {end}, because {decision.reason}.")
