"""What AutoDrop says of a blow-up."""

from pathlib import Path

from ..config import AutoDropConfig
from ..guarding.findings import BlowUp, FalseAlarm
from .log import Log


def name(finding: BlowUp | FalseAlarm) -> tuple[str, str]:
    """The event for the history, and its reason."""
    if isinstance(finding, FalseAlarm):
        return "false alarm", "the good weights have as high a loss, so the data has changed"
    event = "blow-up" if finding.back_to is None else "recovery"
    if finding.losses is None:
        return event, f"weights became NaN or infinite by step {finding.step}"
    before, after = finding.losses
    return event, f"the loss jumped from {before:.3g} at step {finding.step}, and stayed up at {after:.3g}"


def tell(log: Log, step: int, finding: BlowUp | FalseAlarm, config: AutoDropConfig, checkpoint: Path | None) -> None:
    """Raises if it ends the run."""
    _, reason = name(finding)
    if isinstance(finding, FalseAlarm):
        log.info(f"step {step}: that was no blow-up: {reason}.")
    elif finding.is_fatal:
        raise RuntimeError(f"AutoDrop stops the run at step {step}: {reason}{_way_out(finding, config, checkpoint)}")
    elif finding.back_to is not None:
        rate = "half the rate, as this is a repeat" if finding.lowers_the_rate else "the same rate"
        log.warning(f"step {step}: {reason}. Going back to the weights of step {finding.back_to}, and on at {rate}.")
    elif finding.losses is None:
        log.warning_once(
            "not finite", f"step {step}: weights are NaN or infinite, since step {finding.step} at the latest."
        )
    else:
        remedy = "recover=True undoes" if config.recover is False else "AutoDrop undoes if it is given a `probe`"
        log.warning(f"step {step}: {reason}. Unless the data changed there, this is a blow-up, which {remedy}.")


def _way_out(blow_up: BlowUp, config: AutoDropConfig, checkpoint: Path | None) -> str:
    if blow_up.back_to is not None:
        return (
            f". Going back has not helped, also at lower rates. The model has the good weights of step "
            f"{blow_up.back_to}. Look for the cause in the data, the loss or the precision."
        )
    last = (
        "No checkpoint was saved, and kept, from before the damage."
        if checkpoint is None
        else f"The last good checkpoint is {checkpoint}."
    )
    remedy = "With recover=True, AutoDrop would go back and go on."
    return f", and stayed so. {last} {remedy if config.recover is False else 'There were no good weights to go to.'}"
