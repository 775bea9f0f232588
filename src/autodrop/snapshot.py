"""What happens when a snapshot is due: measure, let the policy decide, and act."""

from .reporting import messages, threshold
from .reporting.progress import Record
from .run_state import RunState
from .schedule import Decision, Measurement


def take_snapshot(run: RunState) -> Decision | None:
    """Returns the decision, if the snapshot has added a record to the history."""
    step = run.progress.steps
    was_started = run.meter.is_started
    restarts = run.follow_weights()
    if not run.meter.is_started:
        run.meter.start()
        run.drop_unjudged_writes()
    # Weights that change at every snapshot must not put the deadline off for ever.
    measurement = _measure(run) if was_started and (not restarts or run.policy.must_decide_at(step)) else None
    decision = None if measurement is None else _decide(run, measurement)
    messages.tell_of_the_weights(run.log, run.weights, run.meter, step)
    if decision is None or not decision.restarts:
        run.progress.due = step + run.policy.interval
    return decision


def _measure(run: RunState) -> Measurement | None:
    """`None` if there is nothing to decide, because others have changed the weights."""
    step, policy = run.progress.steps, run.policy
    measurement, change = run.meter.measure(
        run.writes.names(), check_all=policy.averages_at(step), with_scatter=policy.needs_scatter
    )
    run.writes.clear()
    if not measurement.finite:
        run.log.warning_once("not finite", f"step {step}: weights are NaN or infinite; no drop comes of them.")
    if change is None:
        return measurement
    run.log.warning_at_first("outside write", f"step {step}: {change}, so measuring restarts.")
    policy.restart()
    run.meter.forget_running_average()
    run.meter.start()
    return Measurement(None, measurement.finite) if policy.must_decide_at(step) else None


def _decide(run: RunState, measurement: Measurement) -> Decision:
    step, rate_before = run.progress.steps, max(run.rate.rates())
    decision = run.policy.update(step, measurement)
    decision = decision.as_observed() if run.config.observe else decision
    _act(run, decision)
    rate = max(run.rate.rates())
    if decision.event:
        messages.explain(run.log, run.config, decision, run.policy, step, rate_before, rate)
    run.record(Record(step=step, angle=measurement.angle, lr=rate, event=decision.event, reason=decision.reason))
    threshold.warn_if_out_of_reach(run.log, run.config, run.policy, run.progress, run.shape.total_steps)
    return decision


def _act(run: RunState, decision: Decision) -> None:
    if decision.weight:
        run.meter.add_to_average(decision.weight)
    if decision.event == "drop":
        if decision.weight:
            run.meter.jump_to_average()
        run.progress.drops += 1
        run.set_rate()
    if not decision.averaged:
        run.meter.discard_average()
    if decision.restarts:
        run.restart_measuring(weights_are_final=True)
