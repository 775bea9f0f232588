"""The state from which a run goes on, where its plan may have changed since the checkpoint."""

from dataclasses import replace

from ..checkpoint.schema import RunState
from . import transitions
from .plan import Plan
from .request import Request
from .state import State


def resumed_state(plan: Plan, saved: RunState, cap: int | None, *, observes: bool) -> State:
    """A ramp that was asked for is completed. After one, the run goes on only if it was given another length."""
    fresh = State(plan.settings.threshold)
    if saved["config"]["observe"] and not observes:
        return fresh  # its drops never happened
    steps, old_plan = saved["steps"], saved["plan"]
    state = State.from_saved(saved["schedule"])
    ramp, requested = state.ramp, state.requested_ramp
    # Trainer also counts the steps that a loss scaler skipped, and so stops just short of the planned end.
    is_past_its_ramp = ramp is not None and (steps if requested else saved["trainer_step"] or steps) >= ramp.end
    goes_on = is_past_its_ramp and cap != saved["cap"] and (cap is None or cap > steps)
    is_same_policy = saved["config"]["policy"] == plan.policy
    if not is_same_policy or any(old_plan[key] != plan.saved()[key] for key in ("threshold", "max_threshold")):
        state = replace(state, threshold=fresh.threshold)

    if requested and not (goes_on or observes):
        request = Request(requested.start, requested.end, requested.request or "").within(steps, cap)
        return transitions.end(state, request, steps)[0]
    if plan.keeps_its_decay and not (requested or saved["config"]["keep_schedule"]):
        return replace(fresh, due=state.due)  # the user's decay takes the place of the hold and the ramp
    if ramp is None:
        return state if is_same_policy else transitions.restart(state)
    held = replace(state, phase="hold", ramp=None, dropped_at=None, reason=None, averaged=0, average_until=None)
    if requested:
        return held
    if plan.end is None:  # a ramp that is at zero would leave nothing to train with
        return replace(fresh, due=state.due, level=(not goes_on and state.scale(min(steps, ramp.end))) or state.level)
    return held if goes_on and plan.end > ramp.end else replace(state, ramp=replace(ramp, end=plan.end))
