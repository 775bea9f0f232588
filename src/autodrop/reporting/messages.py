"""What AutoDrop tells the user of the things that happen to a run."""

from collections.abc import Sequence
from pathlib import Path

from ..checkpoint.schema import Record
from ..measuring.jumps import OutsideChange
from ..schedule import Schedule
from ..weights import Weights
from .log import Log

_IDLE_CALLS_BEFORE_WARNING = 2000
_UNSEEN_STEPS_BEFORE_WARNING = 10


def tell_of_no_rehearsal(log: Log, why: str) -> None:
    log.info(f"there is no search for the rate, and yours is followed, because {why}.")


def warn_of_no_rehearsal(log: Log, why: str) -> None:
    log.warning(f"cannot search for the rate, and follows yours, because {why}.")


def tell_of_a_used_iterator(log: Log) -> None:
    log.info("rehearse() has taken batches from your iterator. To train on them too, loop over what it returned.")


def tell_of_the_best_weights(log: Log, step: int) -> None:
    log.info(f"step {step}: the checkpoint's model was on trial, so the run goes on from its best weights.")


def tell_of_the_weights(log: Log, weights: Weights, step: int, *, has_overflowed: bool) -> None:
    if log.is_new("precision") and (name := weights.find_unread_precision()) is not None:
        log.warning(
            f"the optimizer seems to keep more precise weights than the model's, in {name!r}, and AutoDrop cannot "
            "read them. Angles use the rounded weights, and a drop has no average, which the optimizer would undo. "
            "Keep the model in fp32 under autocast, or set observe=True."
        )
    if has_overflowed and log.is_new("overflow"):
        log.info(f"step {step}: the device has too little free memory, so AutoDrop keeps tensors in host memory.")


def warn_of_no_drop(log: Log, history: list[Record], step: int) -> None:
    angles = [record["angle"] for record in history if record["angle"] is not None]
    seen = f"The last angle was {angles[-1]:.1f}°" if angles else "No angle was measured"
    log.warning_once("no drop", f"the run ended at step {step} with no drop of the rate. {seen}.")


def warn_of_an_overrun(log: Log, schedule: Schedule, last_step: int) -> None:
    if schedule.requested_end is not None:
        log.warning_once(
            "overrun",
            f"training goes on past step {last_step}, where the ramp ended on request, at up to a tenth of the rate. "
            "Leave your loop when `controller.is_finished`.",
        )
    elif schedule.now.ramp is not None:
        log.warning_once(
            "overrun",
            f"training goes on past total_steps={last_step}, where the ramp ended, at up to a tenth of the rate.",
        )


def warn_if_idle(log: Log, calls: int) -> None:
    if calls == _IDLE_CALLS_BEFORE_WARNING:
        log.warning(f"the optimizer has not stepped in {calls} calls. Is it the one that trains?")


def warn_of_unseen_steps(log: Log, steps: int, rate: float) -> None:
    if steps == _UNSEEN_STEPS_BEFORE_WARNING:
        text = (
            f"the optimizer has taken {steps} steps with no call of the controller's step(), and "
            f"the rate stands at {rate:.3g}. Call step() after each one, or close() to let go."
        )
        if not rate:
            raise RuntimeError(f"AutoDrop: {text}")
        log.warning_once("unseen steps", text)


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


def tell_of_constraints(log: Log, names: list[str]) -> None:
    if names and log.is_new("constraints"):
        log.info(f"something changes {_first_of(names)} after each step, as a constraint does, so it is not averaged.")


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


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
