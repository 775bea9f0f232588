"""What AutoDrop says as a run begins: what it will do, and which settings will do nothing."""

from datetime import timedelta

from ..rate.optimizer import ROUNDING
from ..rehearsal.choice import KEPT_WITHIN, SHORTEST_RUN
from .log import Log
from .messages import counted
from .run_view import RunView


def announce(log: Log, run: RunView, decay: str | None) -> None:
    """`decay` names one that the user chose."""
    config = run.config
    how = _plan(run)
    if config.observe:
        log.info(f"observing only; {how}.")
    elif run.shape.keeps_its_decay:
        log.info(f"keeping your schedule, since {run.shape.why_it_keeps_its_decay}.")
    elif config.keep_schedule:
        log.info(f"multiplying your schedule by the drops; {how}.")
    elif decay is None:
        log.info(f"taking over the decay of the learning rate; {how}.")
    else:
        log.warning(f"replacing the decay of {decay}; set keep_schedule=True to multiply it by the drops; {how}.")


def _plan(run: RunView) -> str:
    config, plan, warmup_steps = run.config, run.schedule.plan, run.rate.user.warmup_steps
    after = f" after {counted(warmup_steps, 'step')} of warm-up" if warmup_steps else ""
    if config.policy != "auto" or config.observe or config.keep_schedule:
        return f"policy {config.policy!r} measures every {counted(run.schedule.interval, 'step')}{after}"
    if plan.end is None:
        return f"the rate is held{after}, and multiplied by {plan.settings.factor:g} whenever progress stalls"
    held = f"{plan.held_share:.0%} of the rate is" if plan.held_share < 1 else "the rate is"
    return f"{held} held{after}, and ramps down once progress stalls, or by step {plan.deadline} of {plan.end}"


def tell_of_the_time_limit(log: Log, seconds: float) -> None:
    log.info(f"the run is to end within {timedelta(seconds=round(seconds))} (time_limit, in hours:minutes:seconds).")


def warn_of_idle_settings(log: Log, run: RunView, drops: int) -> None:
    config, schedule, total_steps = run.config, run.schedule, run.shape.total_steps
    if config.observe or drops:
        return
    floor = schedule.settings.min_lr
    peak = run.rate.uncapped_peak()
    if peak <= floor:
        log.warning(f"no drop can lower the rate: {peak:.3g} is not above min_lr={floor:.3g}. Lower min_lr.")
    if (
        config.max_lr is not None
        and run.rehearsal.is_due
        and peak * (1 - ROUNDING) <= config.max_lr < KEPT_WITHIN * peak
    ):
        log.warning(
            f"max_lr={config.max_lr:g} leaves no room to rise: it caps the group with the largest rate, the others "
            f"keep their ratio to that, and you gave {run.name(peak)}. Raise it, or use find_lr=True."
        )
    if config.policy == "smoothed" and config.delay is not None:
        log.warning("`delay` has no effect here: policy 'smoothed' drops at once, without averaging.")
    if total_steps is None:
        return
    if (option := "max_lr" if config.max_lr else config.find_lr and "find_lr") and total_steps < SHORTEST_RUN:
        log.warning(f"`{option}` has no effect here: a run of under {SHORTEST_RUN} steps is too short to judge a rate.")
    earliest = run.rate.user.warmup_steps + schedule.plan.rule.measurements_to_first_drop() * schedule.settings.interval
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


def warn_of_an_idle_probe(log: Log) -> None:
    log.warning("`probe` has no effect here: it only scores weights for `recover`, which is off.")


def warn_of_no_room_to_recover(log: Log, error: Exception) -> None:
    log.warning(f"cannot go back after a blow-up: that needs two copies of the weights, and {error}.")


def warn_if_in_mid_run(log: Log, optimizer_steps: int | None, scheduler_steps: int) -> None:
    """`optimizer_steps` is `None` for some but no count. One step is allowed: libraries take it to make the state."""
    steps = max(optimizer_steps or 0, scheduler_steps)
    if steps > 1 or optimizer_steps is None:
        log.warning(
            f"the optimizer is in mid-run: it has already taken {steps if steps > 1 else 'some'} steps. AutoDrop "
            "counts from zero here, for the warm-up and total_steps too. To resume a run, load the controller's "
            "state as well."
        )


def warn_of_a_capped_rate(log: Log, rate: float, max_lr: float | None) -> None:
    log.warning(f"the optimizer has come with a learning rate of {rate:.3g}, which is held down to max_lr={max_lr:g}.")
