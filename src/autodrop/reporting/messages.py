"""What AutoDrop tells the user, in words."""

from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

from ..checkpoint.schema import Record
from ..config import AutoDropConfig
from ..measuring.jumps import OutsideChange
from ..schedule import Decision, Schedule
from ..schedule.climber import SHORTEST_RUN
from ..schedule.ladder import KEPT_WITHIN
from ..schedule.values import ROUNDING
from ..weights import Weights
from .log import Log

_IDLE_CALLS_BEFORE_WARNING = 2000
_UNSEEN_STEPS_BEFORE_WARNING = 10
_PLACEHOLDER_STEPS = 10**7


def announce(log: Log, config: AutoDropConfig, schedule: Schedule, decay: str | None) -> None:
    """`decay` names one that the user chose."""
    interval = schedule.settings.interval if schedule.is_climbing else schedule.interval
    how = f"policy {config.policy!r} measures every {_count(interval, 'step')}"
    if schedule.user.warmup_steps:
        how += f" after {_count(schedule.user.warmup_steps, 'step')} of warm-up"
    if schedule.search.is_on:
        how += ", and first searches for the rate"
    elif schedule.is_climbing and config.find_lr and config.max_lr is None:
        how += f", and climbs from {schedule.held_rate:.3g}"
    elif schedule.is_climbing and schedule.held_rate < (highest := config.max_lr or schedule.user.rate):
        how += f", and climbs from {schedule.held_rate:.3g} to at most {highest:.3g}"
    if config.observe:
        log.info(f"observing only; {how}.")
    elif schedule.keeps_its_decay:
        log.info(f"keeping your schedule, since the trainer learns from the model's own samples; {how}.")
    elif config.keep_schedule:
        log.info(f"multiplying your schedule by the drops; {how}.")
    elif decay is None:
        log.info(f"taking over the decay of the learning rate; {how}.")
    else:
        log.warning(f"replacing the decay of {decay}; set keep_schedule=True to multiply it by the drops; {how}.")


def warn_of_idle_settings(
    log: Log, config: AutoDropConfig, schedule: Schedule, drops: int, total_steps: int | None
) -> None:
    if config.policy == "auto" and (total_steps or 0) >= _PLACEHOLDER_STEPS:
        log.warning(
            f"this run is planned for {total_steps} steps, so it is measured only every {schedule.settings.interval}, "
            "and its rate may not come down before the end. If max_steps or total_steps is only a cap, set "
            "open_ended=True."
        )
    if config.observe or drops:
        return
    floor = schedule.settings.min_lr
    peak = schedule.user.rate
    if peak <= floor:
        log.warning(f"no drop can lower the rate: {peak:.3g} is not above min_lr={floor:.3g}. Lower min_lr.")
    if config.max_lr is not None and peak * (1 - ROUNDING) <= config.max_lr < KEPT_WITHIN * peak:
        log.warning(
            f"max_lr={config.max_lr:g} leaves no room to rise: it caps the group with the largest rate, the others "
            f"keep their ratio to that, and you gave {schedule.user.name()}. Raise it, or use find_lr=True."
        )
    if config.policy == "smoothed" and config.delay is not None:
        log.warning("`delay` has no effect here: policy 'smoothed' drops at once, without averaging.")
    if total_steps is None:
        return
    if (option := "max_lr" if config.max_lr else config.find_lr and "find_lr") and total_steps < SHORTEST_RUN:
        log.warning(f"`{option}` has no effect here: a run of under {SHORTEST_RUN} steps is too short to judge a rate.")
    earliest = schedule.user.warmup_steps + schedule.rule.measurements_to_first_drop() * schedule.settings.interval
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
    log.warning(
        f"`probe` has no effect here: a search needs policy 'auto', early_drop, {SHORTEST_RUN} steps and no observe."
    )


def tell_of_no_search(log: Log, why: str) -> None:
    if log.is_new("no search"):
        log.info(f"there is no search for the rate, and yours is followed, because {why}.")


def warn_of_a_stopped_search(log: Log, step: int, why: str, *, has_scores: bool) -> None:
    if has_scores:
        log.warning(f"step {step}: the search for the rate stops early, because {why}.")
    else:
        log.warning(f"cannot search for the rate, and follows yours, because {why}.")


def warn_of_an_unfinished_search(log: Log, step: int, rate: float) -> None:
    log.warning_once(
        "unfinished search",
        f"the run ended at step {step}, in the search for the rate, so its last steps were a trial of {rate:.3g}. "
        "To end a run early with its best weights, call finish().",
    )


def warn_if_in_mid_run(log: Log, optimizer_steps: int | None, scheduler_steps: int) -> None:
    """`optimizer_steps` is `None` for some but no count. One step is allowed: libraries take it to make the state."""
    steps = max(optimizer_steps or 0, scheduler_steps)
    if steps > 1 or optimizer_steps is None:
        log.warning(
            f"the optimizer is in mid-run: it has already taken {steps if steps > 1 else 'some'} steps. AutoDrop "
            "counts from zero here, for the warm-up and total_steps too. To resume a run, load the controller's "
            "state as well."
        )


def tell_of_the_weights(log: Log, weights: Weights, step: int, *, has_overflowed: bool) -> None:
    if log.is_new("precision") and (name := weights.find_unread_precision()) is not None:
        log.warning(
            f"the optimizer seems to keep more precise weights than the model's, in {name!r}, and AutoDrop cannot "
            "read them. Angles use the rounded weights, and the optimizer may undo an average. "
            "Keep the model in fp32 under autocast, or set observe=True."
        )
    if has_overflowed and log.is_new("overflow"):
        log.info(f"step {step}: the device has too little free memory, so AutoDrop keeps tensors in host memory.")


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
        window = _count(schedule.settings.delay, "snapshot")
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
        change = f"averaged {_count(decision.weight, 'snapshot')}, and {change}"
    log.info(f"step {step}: {change}, because {decision.reason}.")


def _tell_of_the_settled_rate(log: Log, decision: Decision, schedule: Schedule, step: int) -> None:
    own = schedule.user.rate
    rate = max(schedule.held_rate, min(own, schedule.settings.min_lr))
    averaged = f"averaged {_count(decision.weight, 'snapshot')}, and " if decision.weight else ""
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


def give_advice(log: Log, schedule: Schedule) -> None:
    if (advice := schedule.advice()) is not None:
        log.warning_once("advice", f"{advice.text}.")


def warn_of_no_drop(log: Log, history: list[Record], step: int) -> None:
    angles = [record["angle"] for record in history if record["angle"] is not None]
    seen = f"The last angle was {angles[-1]:.1f}°" if angles else "No angle was measured"
    log.warning_once("no drop", f"the run ended at step {step} with no drop of the rate. {seen}.")


def warn_of_an_overrun(log: Log, schedule: Schedule, last_step: int) -> None:
    if schedule.requested_end is not None:
        log.warning_once(
            "overrun",
            f"training goes on past step {last_step}, where the ramp ended on request. "
            "Leave your loop when `controller.is_finished`.",
        )
    elif schedule.ramp_start is not None:
        log.warning_once("overrun", f"training goes on past total_steps={last_step}, where the ramp ended.")


def warn_if_idle(log: Log, calls: int) -> None:
    if calls == _IDLE_CALLS_BEFORE_WARNING:
        log.warning(f"the optimizer has not stepped in {calls} calls. Is it the one that trains?")


def warn_of_unseen_steps(log: Log, steps: int, rate: float) -> None:
    if steps == _UNSEEN_STEPS_BEFORE_WARNING:
        log.warning_once(
            "unseen steps",
            f"the optimizer has taken {steps} steps with no call of the controller's step(), and "
            f"the rate stands at {rate:.3g}. Call step() after each one, or close() to let go.",
        )


def warn_of_weights_that_are_not_finite(log: Log, step: int) -> None:
    log.warning_once("not finite", f"step {step}: weights are NaN or infinite; no drop comes of them.")


def warn_of_an_outside_change(log: Log, change: OutsideChange, step: int) -> None:
    if change.jump is None:
        names = f" ({_first_of(change.written)})" if change.written else ""
        what = f"weights{names} were overwritten outside the optimizer, as by a load or a merge and reset"
    else:
        what = f"the weights jumped {change.jump:.3g} times as far as before, as after a load, a reset or a divergence"
    log.warning_at_first("outside write", f"step {step}: {what}, so measuring restarts.")


def tell_of_other_parameters(log: Log, step: int) -> None:
    log.info(f"step {step}: the trainable parameters have changed, so measuring restarts.")


def tell_of_a_new_start(log: Log) -> None:
    log.info("the weights were overwritten ahead of the first step, so measuring restarts from them.")


def warn_of_an_average_after_a_write(log: Log, written: set[str], step: int) -> None:
    log.warning_at_first(
        "average after a write",
        f"step {step}: {min(written)} was written outside the optimizer, so the running average "
        "may not fit the model any more. The training weights stand in for it until the next measurement.",
    )


def warn_of_constraints(log: Log, names: list[str]) -> None:
    if names:
        log.warning_once(
            "constraints",
            f"something changes {_first_of(names)} after each optimizer step, as a constraint does. An average of the "
            "weights keeps exact zeros, but may break any other constraint until yours is applied to it.",
        )


def warn_of_a_failed_store(log: Log, error: Exception) -> None:
    log.warning(f"the ranks' store fails ({error}). From the next measurement on, the ranks meet at each step instead.")


def warn_of_a_stalled_ramp(log: Log, step: int, skipped: int) -> None:
    log.warning(
        f"step {step}: the run ends before its ramp, since the loss scaler has skipped {skipped} steps in a row."
    )


def warn_if_short_of_time(log: Log, step: int, spare_pauses: int) -> None:
    if not spare_pauses:
        log.warning_once("no time", f"step {step}: the time limit leaves no room for another evaluation, only to save.")


def warn_of_an_ended_run(log: Log, step: int) -> None:
    log.warning(
        f"this run ended on request at step {step}, and stays as it ended. To train further, resume it with a new "
        f"max_steps or total_steps, above {step}."
    )


def warn_of_a_capped_rate(log: Log, rate: float, max_lr: float | None) -> None:
    log.warning(f"the optimizer has come with a learning rate of {rate:.3g}, which is held down to max_lr={max_lr:g}.")


def tell_of_the_time_limit(log: Log, seconds: float) -> None:
    log.info(f"the run is to end within {timedelta(seconds=round(seconds))} (time_limit, in hours:minutes:seconds).")


def warn_of_other_checkpoints(log: Log) -> None:
    log.warning("this Trainer saves in its own way, without AutoDrop's state.")


def warn_of_the_best_model(log: Log, error: Exception) -> None:
    log.warning(f"{error} The best model has its own weights, and not the running average that was scored.")


def warn_of_a_sharded_model(log: Log, folder: Path) -> None:
    log.warning(
        "with FSDP's sharded state_dict_type, save_model() writes nothing, and checkpoints hold the training weights. "
        f"The running average that the run ended with is in {folder}, which `accelerate merge-weights` reads."
    )


def tell_of_a_spared_callback(log: Log, name: str, error: Exception) -> None:
    log.info(f"{name}.on_log cannot take AutoDrop's values ({error!r}), and will get no more of them.")


def warn_of_other_weights(log: Log, source: str, names: list[str], *, is_passed_over: bool) -> None:
    outcome = "It is passed over" if is_passed_over else "Check that you have loaded the right model"
    log.warning(
        f"{source} does not match the model's weights ({_first_of(names)}): it may belong to another step or run, as "
        f"after an interrupted save. {outcome}."
    )


def warn_of_missing_state(log: Log, checkpoint_dir: Path, step: int, rate: float) -> None:
    log.warning(
        f"{checkpoint_dir} holds no AutoDrop state, so measuring starts afresh, "
        f"from step {step} and the rate {rate:.3g}."
    )


def tell_of_the_resume(
    log: Log, source: str, step: int, why_not_exact: str | None, *, goes_on: bool, lacks_average: bool
) -> None:
    if goes_on:
        log.info(f"step {step}: the run goes on, at the rate from before it was asked to end.")
    if why_not_exact:
        log.warning(
            f"{source} cannot be continued exactly: {why_not_exact}. The drops so far are kept, and measuring restarts."
        )
    if lacks_average:
        log.info(f"{source} has no running average for these weights, so that starts from here.")


def _first_of(names: Sequence[str]) -> str:
    return names[0] + " and others" * (len(names) > 1)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
