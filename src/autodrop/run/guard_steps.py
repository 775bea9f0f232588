"""The part of a step that looks for a blow-up, and keeps it out of the averages."""

from typing import TYPE_CHECKING

from ..guarding.findings import BlowUp
from . import search_steps

if TYPE_CHECKING:
    from .run import Run


def step(run: "Run", *, is_last: bool) -> None:
    wait = run.schedule.due - run.steps
    if run.guard.is_due(run.steps, run.counter.skipped_in_a_row, steps_to_a_measurement=wait, is_last=is_last):
        _look(run, is_last=is_last)


def insist_on_finite_weights(run: "Run") -> None:
    """Go back if they are not, or else raise. All ranks call this together."""
    run.follow_shapes()
    if run.guard.weights_are_finite():
        return
    if run.schedule.search.is_on and run.searcher.best:
        search_steps.end_rung_as_diverged(run)
    else:
        _look(run, is_last=True)


def _look(run: "Run", *, is_last: bool) -> None:
    run.follow_shapes()
    was_calm = run.guard.jumped_at is None
    finding = run.guard.look(run.steps, is_last=is_last)
    jumped_at = finding.step if isinstance(finding, BlowUp) and finding.losses else run.guard.jumped_at
    if jumped_at is not None and was_calm:  # the weights from the step before caused that loss
        run.averages.forget_running_since(jumped_at - 1)
    goes_back = isinstance(finding, BlowUp) and finding.back_to is not None
    if goes_back or (jumped_at is not None and run.averages.window):
        run.writes.overlook()
        run.restart_measuring(weights_are_final=True)
    if finding is not None:
        run.set_rate()
        run.reporter.note_finding(run.steps, finding, run.schedule, run.rate.largest())
