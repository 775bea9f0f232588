"""Gathers the requests to end a run, has all ranks take them at one step, and starts the ramp."""

import os
from dataclasses import astuple, replace

from ..config import whole_number
from ..reporting import messages
from ..reporting.progress import Record
from ..run_state import RunState
from ..schedule.finishing import Ending, FinishingPolicy, Request
from .agreement import StoreAgreement
from .job_files import RequestListener
from .time_limit import TimeLimit

# Each turn at the bulletin is a round trip to one server for every rank.
_RANKS_FOR_EACH_STEP = 64
_ONLY_OBSERVES = "it only observes (observe=True), so it cannot ramp the rate down"


class Finisher:
    def __init__(self, run: RunState, name: str, folder: str | os.PathLike[str] | None) -> None:
        self._run = run
        is_main, seconds, store = run.ranks.index == 0, run.config.time_limit, run.ranks.store
        self._mailbox = RequestListener(folder, name) if is_main and folder is not None else None
        self._time_limit = TimeLimit(float(seconds)) if is_main and seconds is not None else None
        is_alone = store is None or run.config.observe
        self._bulletin = None if is_alone else StoreAgreement(store, f"autodrop/{run.ranks.run_id}/finish")
        self._steps_between_turns = -(-run.ranks.count // _RANKS_FOR_EACH_STEP)
        self._calls = 0

    def request(self, steps: int | None) -> None:
        """Only makes a note for the next step, so a signal handler or one rank alone may call it."""
        run = self._run
        if run.config.observe:
            raise ValueError(f"AutoDrop cannot finish this run: {_ONLY_OBSERVES}.")
        done = run.progress.steps + run.counter.waiting
        self._note(Request.after(done, whole_number("steps", steps, minimum=1), "finish() was called"))

    def step(self) -> None:
        if not self._run.is_finished:
            self._look_at_the_clock()
            self._look_in_the_mailbox()
            self._calls += 1
            if self._calls % self._steps_between_turns == 0:
                for request in self._agreed_requests():
                    self._take(request)
        if (end := self._run.policy.requested_end) is not None and self._run.progress.steps <= end:
            # A ramp that was cut short has an average to load.
            self._run.progress.due = min(self._run.progress.due, end)
        if self._run.is_finished:
            self._run.request = None  # saved with the last checkpoint, it would end the run that goes on from there
            self.close()

    def close(self) -> None:
        if self._mailbox is not None:
            self._mailbox.close()

    def _note(self, request: Request) -> int:
        """Returns the last step of the run. A request can bring it closer, and never puts it off."""
        run = self._run
        if not run.is_finished and (run.request is None or request.end < run.request.end):
            run.request = request
        return min(request.end, run.last_step or request.end)

    def _look_at_the_clock(self) -> None:
        run, step = self._run, self._run.progress.steps
        if self._time_limit is None:
            return
        planned = None if run.last_step is None else run.last_step - step
        steps = self._time_limit.steps_left(planned, is_ending=run.policy.requested_end is not None)
        if steps is not None:
            self._note(Request(step, step + steps, "the time limit is near"))

    def _look_in_the_mailbox(self) -> None:
        run, mailbox = self._run, self._mailbox
        if mailbox is None or (letter := mailbox.collect()) is None:
            return
        try:
            steps = whole_number("steps", letter["steps"], minimum=1)
        except (KeyError, ValueError):
            mailbox.answer(letter, "the request is damaged", is_taken=False)
            return
        if run.config.observe:
            mailbox.answer(letter, _ONLY_OBSERVES, is_taken=False)
            return
        end = self._note(Request.after(run.progress.steps, steps, "`autodrop finish` asked for it"))
        mailbox.answer(letter, f"it is at step {run.progress.steps}, and its ramp ends at step {end}", is_taken=True)

    def _agreed_requests(self) -> list[Request]:
        run, own = self._run, self._run.request
        requests = [] if own is None else [own]
        if self._bulletin is not None:
            try:
                notices = self._bulletin.take_turn(None if own is None else list(astuple(own)))
                requests = [Request(*notice) for notice in notices]
            except RuntimeError as error:  # the store has gone with the process that held it
                self._bulletin = None
                run.log.warning(f"the ranks' store fails ({error}). To end the run early, call finish() on all ranks.")
        if run.request in requests:
            run.request = None
        return requests

    def _take(self, request: Request) -> None:
        run, step, policy = self._run, self._run.progress.steps, self._run.policy
        end = max(step, min(request.end, run.last_step or request.end))
        if isinstance(policy, FinishingPolicy):
            if end < policy.ending.end:
                policy.ending.shorten(step, end)
            return
        ending = Ending.plan(replace(request, start=min(request.start, step), end=end), policy, step)
        run.follow_policy(FinishingPolicy(policy, ending, run.config.min_lr or 0.0))
        run.restart_measuring(weights_are_final=True)
        event = "drop" if ending.average_until is None else "finish"
        run.progress.drops += event == "drop"
        run.record(Record(step=step, angle=None, lr=max(run.rate.rates()), event=event, reason=request.reason))
        messages.announce_the_end(run.log, run.policy, step, request.reason)
