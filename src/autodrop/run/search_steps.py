"""The part of a step that belongs to the search."""

import math
from typing import TYPE_CHECKING

from ..measuring.probe import CannotSearch
from ..reporting import messages
from ..schedule import Decision, Move

if TYPE_CHECKING:
    from .run import Run


def step(run: "Run", has_stepped: bool) -> None:
    search = run.schedule.search
    if has_stepped and search.takes_snapshot(run.steps):
        run.follow_shapes()
        run.searcher.take_snapshot()
    if not search.is_allowed:
        stop(run, "the run was resumed with settings that allow none")
    elif search.is_due(run.steps, run.counter.skipped_in_a_row):
        end_rung(run, is_last=False)


def end_rung(run: "Run", *, is_last: bool) -> None:
    try:
        score = _score(run)
    except CannotSearch as error:
        stop(run, str(error))
    else:
        _apply(run, *run.schedule.note_score(run.steps, score, is_last=is_last))


def end_rung_as_diverged(run: "Run") -> None:
    _apply(run, *run.schedule.note_score(run.steps, math.inf, is_last=False))


def stop(run: "Run", why: str) -> None:
    """All ranks call this together."""
    messages.warn_of_a_stopped_search(run.log, run.steps, why, has_scores=bool(run.schedule.search.ladder))
    _apply(run, Move(goes_back=True), run.schedule.stop_search(run.steps))


def _apply(run: "Run", move: Move, decision: Decision) -> None:
    rate_before = run.rate.largest()
    if move.keeps:  # the search now has weights to go back to
        run.guard.forget()
    run.searcher.apply(move)
    run.writes.overlook()
    run.writes.take()
    if decision.restarts:
        run.searcher.forget()
        run.guard.begin(run.steps)
        run.restart_measuring(weights_are_final=True)
    run.set_rate()
    if run.schedule.search.ladder is not None:
        run.reporter.note_decision(run.steps, None, decision, run.schedule, (rate_before, run.rate.largest()))


def _score(run: "Run") -> float:
    run.follow_weights()
    if (kept_score := run.schedule.search.kept_score(run.schedule.user)) is None:
        return run.searcher.score_the_start()
    return run.searcher.score_the_rung(kept_score, is_overwritten=bool(run.writes.names()))
