"""What a rehearsal has found, in words."""

from ..checkpoint.schema import ChoiceState
from ..rate.learning_rate import Groups
from .log import Log


def describe(choice: ChoiceState) -> str:
    """Each trial's loss."""
    start, *tried = sorted(choice["trials"], key=lambda trial: trial["rate"])
    losses = (f"{'divergence' if t['loss'] is None else format(t['loss'], '.4g')} at {t['rate']:.2g}" for t in tried)
    return f"in trials of {choice['steps']} steps, the loss went from {start['loss']:.4g} to {', '.join(losses)}"


def announce(log: Log, choice: ChoiceState, groups: Groups) -> None:
    given, rate = choice["given"], choice["rate"]
    place = "your own" if rate == given else f"{'above' if rate > given else 'below'} your {groups.name(given)}"
    line = f"the rate settles at {groups.name(rate)}, {place}: {describe(choice)}."
    if choice["is_cut_short"]:
        line += " There was no time for more trials."
    if rate < given:
        log.warning(f"{line} To go straight to your rate, set early_drop=False.")
    else:
        log.info(line)


def evidence(choice: ChoiceState | None) -> str:
    """One line of the verdict."""
    if choice is None:
        return "AutoDrop could not tell whether that is right: there was no rehearsal."
    if not choice["trials"]:
        return "That rate came with the checkpoint from which the run was resumed."
    start, *tried = choice["trials"]
    rates = sorted(trial["rate"] for trial in tried)
    span = f"from {rates[0]:.2g} to {rates[-1]:.2g}" if len(rates) > 1 else f"at {rates[0]:.2g}"
    trials = f"trials of {choice['steps']} steps {span}{', which were cut short' * choice['is_cut_short']}"
    if choice["is_cut_short"] and choice["rate"] == choice["given"]:
        return f"AutoDrop could not tell whether that is right, from {trials}."
    if choice["evidence"] == "valley":
        loss, best = min((trial["loss"], trial["rate"]) for trial in tried if trial["loss"] is not None)
        why_lower = " A whole run does best below the rate that is best for a few steps." * (choice["rate"] < best)
        return f"In {trials}, the loss fell most at {best:.2g}: from {start['loss']:.4g} to {loss:.4g}.{why_lower}"
    if choice["rate"] != choice["given"]:
        return f"The loss did not clearly fall in {trials}, so the rate was set below the lowest that upset it."
    return f"AutoDrop could not tell whether that is right: the loss did not clearly fall in {trials}."
