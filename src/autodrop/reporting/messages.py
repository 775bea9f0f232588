"""What AutoDrop tells the user, in words and in tracker values."""

from ..config import AutoDropConfig
from ..measuring.meter import Meter
from ..rate.learning_rate import RateState
from ..schedule import Decision, Policy
from ..schedule.climber import SHORTEST_RUN
from ..weights import Weights
from .log import Log
from .progress import Progress

_PLACEHOLDER_STEPS = 10**7


def announce(log: Log, config: AutoDropConfig, policy: Policy, rate: RateState, schedule: str | None) -> None:
    """`schedule` names a decay that the user chose."""
    interval = policy.settings.interval if policy.is_climbing else policy.interval
    how = f"policy {config.policy!r} measures every {_count(interval, 'step')}"
    if rate.warmup_steps:
        how += f" after {_count(rate.warmup_steps, 'step')} of warm-up"
    if policy.is_climbing and policy.held_rate < (highest := config.max_lr or policy.user.rate):
        how += f", and climbs from {policy.held_rate:.3g} to at most {highest:.3g}"
    if config.observe:
        log.info(f"observing only; {how}.")
    elif config.keep_schedule:
        log.info(f"multiplying your schedule by the drops; {how}.")
    elif schedule is None:
        log.info(f"taking over the decay of the learning rate; {how}.")
    else:
        log.warning(f"replacing the decay of {schedule}; set keep_schedule=True to multiply it by the drops; {how}.")


def warn_of_idle_settings(
    log: Log, config: AutoDropConfig, policy: Policy, rate: RateState, progress: Progress, total_steps: int | None
) -> None:
    if config.policy == "auto" and (total_steps or 0) >= _PLACEHOLDER_STEPS:
        log.warning(
            f"this run is planned for {total_steps} steps, so it is measured only every {policy.settings.interval}, "
            "and its rate may not come down before the end. If max_steps or total_steps is only a cap, set "
            "open_ended=True."
        )
    if config.observe or progress.drops:
        return
    floor, peak = policy.settings.min_lr, max(rate.peaks)
    if peak <= floor:
        log.warning(f"no drop can lower the rate: {peak:.3g} is not above min_lr={floor:.3g}. Lower min_lr.")
    if config.policy == "smoothed" and config.delay is not None:
        log.warning("`delay` has no effect here: policy 'smoothed' drops at once, without averaging.")
    if total_steps is None:
        return
    if config.max_lr is not None and total_steps < SHORTEST_RUN:
        log.warning(f"`max_lr` has no effect here: a run of under {SHORTEST_RUN} steps is too short to judge a rate.")
    earliest = rate.warmup_steps + policy.measurements_to_first_drop() * policy.settings.interval
    if earliest > total_steps or (earliest == total_steps and config.policy == "auto"):
        remedy = "Shorten `interval` or the warm-up"
        if config.policy == "paper":
            remedy = "Lower `interval` or `delay`, or use policy='auto'"
        elif config.policy == "smoothed":
            remedy = "Lower `interval`, or use policy='auto'"
        log.warning(
            f"no drop can come within this run of {total_steps} steps: "
            f"these settings allow the first at step {earliest}. {remedy}."
        )
    if config.policy == "auto" and config.factor is not None:
        log.warning("`factor` has no effect here: in a run of known length, policy 'auto' sizes its drops itself.")


def warn_if_in_mid_run(log: Log, optimizer_steps: int | None, scheduler_steps: int) -> None:
    """`optimizer_steps` is `None` for some but no count. One step is allowed: libraries take it to make the state."""
    steps = max(optimizer_steps or 0, scheduler_steps)
    if steps > 1 or optimizer_steps is None:
        log.warning(
            f"the optimizer is in mid-run: it has already taken {steps if steps > 1 else 'some'} steps. AutoDrop "
            "counts from zero here, for the warm-up and total_steps too. To resume a run, load the controller's "
            "state as well."
        )


def tell_of_the_weights(log: Log, weights: Weights, meter: Meter, step: int) -> None:
    if log.is_new("precision") and (name := weights.find_unread_precision()) is not None:
        log.warning(
            f"the optimizer seems to keep more precise weights than the model's, in {name!r}, and AutoDrop cannot "
            "read them. Angles use the rounded weights, and the optimizer may undo an average. "
            "Keep the model in fp32 under autocast, or set observe=True."
        )
    if meter.has_overflowed and log.is_new("overflow"):
        log.info(f"step {step}: the device has too little free memory, so AutoDrop keeps tensors in host memory.")


def explain(
    log: Log,
    config: AutoDropConfig,
    decision: Decision,
    policy: Policy,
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
        _tell_of_the_settled_rate(log, decision, policy, step)
        return
    if decision.event != "drop":
        window = _count(policy.settings.delay, "snapshot")
        log.info(f"step {step}: {decision.reason}. Averaging up to {window} before the rate comes down.")
        return
    if decision.starts_ramp:
        floor = policy.floor(policy.requested_end or step)
        change = f"the rate drops from {rate_before:.3g} on a ramp to {floor:.3g} at the last step"
    elif rate_after < rate_before:
        change = f"the rate drops from {rate_before:.3g} to {rate_after:.3g}"
    else:
        change = f"the rate cannot drop below min_lr, and stays at {rate_after:.3g}"
    if decision.weight:
        change = f"averaged {_count(decision.weight, 'snapshot')}, and {change}"
    log.info(f"step {step}: {change}, because {decision.reason}.")


def _tell_of_the_settled_rate(log: Log, decision: Decision, policy: Policy, step: int) -> None:
    own = policy.user.rate
    rate = max(policy.held_rate, min(own, policy.settings.min_lr))
    averaged = f"averaged {_count(decision.weight, 'snapshot')}, and " if decision.weight else ""
    place = "your own" if rate == own else f"{'above' if rate > own else 'below'} your {own:.3g}"
    line = f"step {step}: {averaged}the rate settles at {rate:.3g}, {place}, because {decision.reason}."
    if rate < own:
        log.warning(f"{line} To go straight to your rate, set early_drop=False.")
    else:
        log.info(line)


def announce_the_end(log: Log, policy: Policy, step: int, reason: str) -> None:
    log.info(f"step {step}: the rate ramps down, and the run ends at step {policy.requested_end}, because {reason}.")


def give_advice(log: Log, policy: Policy) -> None:
    if (advice := policy.advice()) is not None:
        log.warning_once("advice", f"{advice.text}.")


def warn_if_no_drop(log: Log, config: AutoDropConfig, progress: Progress) -> None:
    if config.observe or progress.drops:
        return
    angles = [record["angle"] for record in progress.history if record["angle"] is not None]
    seen = f"The last angle was {angles[-1]:.1f}°" if angles else "No angle was measured"
    log.warning_once("no drop", f"the run ended at step {progress.steps} with no drop of the rate. {seen}.")


def warn_at_the_end(log: Log, config: AutoDropConfig, policy: Policy, progress: Progress, total: int | None) -> None:
    if total is not None and progress.steps >= total:
        warn_if_no_drop(log, config, progress)
        give_advice(log, policy)
        if progress.steps > total and policy.ramp_start is not None and not config.observe:
            if policy.requested_end is None:
                log.warning_once("overrun", f"training goes on past total_steps={total}, where the ramp ended.")
            else:
                log.warning_once(
                    "overrun",
                    f"training goes on past step {total}, where the ramp ended on request. "
                    "Leave your loop when `controller.is_finished`.",
                )


def tracker_values(progress: Progress, decision: Decision) -> dict[str, float]:
    record = progress.history[-1]
    angle = {} if record["angle"] is None else {"autodrop/angle": record["angle"]}
    return {
        **angle,
        "autodrop/lr": record["lr"],
        "autodrop/drops": progress.drops,
        "autodrop/averaging": decision.averaged,
    }


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
