"""How a run goes from one state to the next. Each function is pure.

hold → average → ramp     with a planned end
hold → average → hold     with none, and under the published rules, at a lower level each time
any  → finish  → ramp     on request, where "finish" averages while the rate already falls
"""

import math
from dataclasses import replace

from .plan import Plan
from .request import Request
from .state import Ramp, State
from .values import Decision, Measurement


def update(plan: Plan, state: State, step: int, measurement: Measurement) -> tuple[State, Decision]:
    state, decision = _decide(plan, state, step, measurement)
    return with_due(state, step + plan.interval(state), step), replace(decision, averaged=state.averaged)


def with_due(state: State, due: int, step: int) -> State:
    """A requested ramp has a snapshot at its last step, where one that was cut short has an average to load."""
    ramp = state.requested_ramp
    return replace(state, due=min(due, ramp.end) if ramp and step < ramp.end else due)


def restart(state: State) -> State:
    """Forget the angles and the snapshots of any average, and keep the rate."""
    state = replace(state, angles=(), measured=0, averaged=0)
    return replace(state, phase="hold", reason=None) if state.phase == "average" else state


def end(state: State, request: Request, step: int, highest_scale: float = math.inf) -> tuple[State, Decision | None]:
    """Ramp down as asked. A later request can only bring the end closer, and then gives no decision."""
    if (ramp := state.requested_ramp) is not None:
        if request.end >= ramp.end:
            return state, None
        share = ramp.share_at(step + (ramp.end - request.end) * request.keeps_the_slope)
        ramp = replace(ramp, start=step, end=request.end, share=share)
        until = state.average_until and min(state.average_until, request.end)
        return replace(state, ramp=ramp, average_until=until, due=min(state.due, request.end)), None
    until = request.average_until(step) if state.ramp is None else None
    height = min(state.scale(request.start), highest_scale)
    ramp = Ramp(request.start, request.end, height, request=request.reason, interval=request.interval)
    state = replace(restart(state), ramp=ramp)
    if until is None:
        return replace(state, phase="ramp", dropped_at=step), Decision("drop", request.reason)
    return replace(state, phase="finish", reason=request.reason, average_until=until), Decision(
        "finish", request.reason
    )


def _decide(plan: Plan, state: State, step: int, measurement: Measurement) -> tuple[State, Decision]:
    if state.phase == "finish":
        return _average(plan, state, step, is_finite=measurement.finite and measurement.is_calm)
    if state.requested_ramp is None:
        state = plan.rule.remember(state, measurement)
    if plan.is_over(state, step) or not measurement.finite:
        return state, Decision()
    state = replace(state, level=min(state.level, plan.held_share))
    late = f"the angle did not saturate in time for a ramp from {plan.deadline_name}"
    if not measurement.is_calm:  # such weights enter no average, but the ramp does not wait for better ones
        is_due = plan.is_past_deadline(step + plan.interval(state))
        return _drop(plan, replace(state, reason=late), step, weight=0) if is_due else (state, Decision())
    if state.phase == "average":
        return _average(plan, state, step)
    if plan.averages_at(state, step):
        return _begin_averaging(plan, state, step, Decision("deadline", late))
    if (saturation := plan.rule.saturation(state)) is not None:
        return _begin_averaging(plan, state, step, Decision("saturated", saturation, is_saturation=True))
    return state, Decision()


def _begin_averaging(plan: Plan, state: State, step: int, cause: Decision) -> tuple[State, Decision]:
    state = replace(state, phase="average", reason=cause.reason)
    if cause.is_saturation and plan.rule.waits_to_average:
        return state, cause
    state, first = _average(plan, state, step) if plan.rule.averages else _drop(plan, state, step, weight=0)
    return state, replace(
        first, event=first.event or cause.event, reason=cause.reason, is_saturation=cause.is_saturation
    )


def _average(plan: Plan, state: State, step: int, *, is_finite: bool = True) -> tuple[State, Decision]:
    state = replace(state, averaged=state.averaged + is_finite)
    if state.average_until is None:
        is_done = state.averaged >= plan.settings.delay or plan.is_past_deadline(step + plan.interval(state))
    else:
        is_done = step >= state.average_until
    weight = state.averaged if is_finite else 0
    return _drop(plan, state, step, weight) if is_done else (state, Decision(weight=weight))


def _drop(plan: Plan, state: State, step: int, weight: int) -> tuple[State, Decision]:
    ramp = state.ramp or (None if plan.end is None else Ramp(step - 1, plan.end, state.level))
    decision = Decision("drop", state.reason, weight, starts_ramp=ramp is not None)
    state = replace(state, reason=None, averaged=0, average_until=None)
    if plan.rule.forgets_at_a_drop:
        state = replace(state, angles=(), measured=0)
    if ramp is not None:
        return replace(state, phase="ramp", ramp=ramp, dropped_at=step), decision
    level = state.level * plan.settings.factor
    return replace(state, phase="hold", level=level, threshold=plan.rule.next_threshold(state.threshold)), decision
