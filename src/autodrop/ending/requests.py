"""Gathers the requests to end a run, and has all ranks hear each at one step."""

import os

from ..config import AutoDropConfig, whole_number
from ..reporting import messages
from ..reporting.log import Log
from ..schedule import Request
from ..weights import Ranks
from .agreement import StoreAgreement
from .job_files import RequestListener
from .time_limit import TimeLimit

# Each turn at the store is a round trip to one server for every rank.
_RANKS_FOR_EACH_STEP = 64
_ONLY_OBSERVES = "it only observes (observe=True), so it cannot ramp the rate down"


class EndRequests:
    def __init__(
        self, config: AutoDropConfig, ranks: Ranks, log: Log, name: str, folder: str | os.PathLike[str] | None
    ) -> None:
        is_main = ranks.index == 0
        self.pending: Request | None = None  # this rank's, until all ranks know of it
        self._observes = config.observe
        self._log = log
        self._listener = RequestListener(folder, name) if is_main and folder is not None else None
        self._time_limit = TimeLimit(float(config.time_limit)) if is_main and config.time_limit else None
        is_alone = ranks.store is None or config.observe
        self._agreement = None if is_alone else StoreAgreement(ranks.store, f"autodrop/{ranks.run_id}/finish")
        self._steps_between_turns = -(-ranks.count // _RANKS_FOR_EACH_STEP)
        self._calls = 0

    def note_call(self, step: int, steps: int | None) -> None:
        """Only makes a note for the next step, so a signal handler or one rank alone may call it."""
        if self._observes:
            raise ValueError(f"AutoDrop cannot finish this run: {_ONLY_OBSERVES}.")
        self._note(Request.after(step, whole_number("steps", steps, minimum=1), "finish() was called"))

    def agree(self, step: int, last_step: int | None, *, is_ending: bool) -> list[Request]:
        """Call after each step. All ranks get the same requests, none of which ends after `last_step`."""
        self._look_at_the_clock(step, last_step, is_ending=is_ending)
        self._look_at_the_files(step, last_step)
        self._calls += 1
        requests = self._take_turn() if self._calls % self._steps_between_turns == 0 else []
        return [request.within(step, last_step) for request in requests]

    def load(self, pending: Request | None) -> None:
        self.pending = None if self._observes else pending

    def close(self) -> None:
        if self._listener is not None:
            self._listener.close()

    def _note(self, request: Request) -> None:
        """A request can bring the end closer, and never puts it off."""
        if self.pending is None or request.end < self.pending.end:
            self.pending = request

    def _look_at_the_clock(self, step: int, last_step: int | None, *, is_ending: bool) -> None:
        if self._time_limit is None:
            return
        steps = self._time_limit.steps_left(None if last_step is None else last_step - step, is_ending=is_ending)
        if steps is not None:
            self._note(Request(step, step + steps, "the time limit is near"))

    def _look_at_the_files(self, step: int, last_step: int | None) -> None:
        listener = self._listener
        if listener is None or (asked := listener.collect()) is None:
            return
        try:
            steps = whole_number("steps", asked["steps"], minimum=1)
        except (KeyError, ValueError):
            listener.answer(asked, "the request is damaged", is_taken=False)
            return
        if self._observes:
            listener.answer(asked, _ONLY_OBSERVES, is_taken=False)
            return
        self._note(request := Request.after(step, steps, "`autodrop finish` asked for it"))
        end = request.within(step, last_step).end
        listener.answer(asked, f"it is at step {step}, and its ramp ends at step {end}", is_taken=True)

    def _take_turn(self) -> list[Request]:
        own = self.pending
        requests = [] if own is None else [own]
        if self._agreement is not None:
            try:
                notices = self._agreement.take_turn(None if own is None else [own.start, own.end, own.reason])
                requests = [Request(*notice) for notice in notices]
            except RuntimeError as error:  # the store has gone with the process that held it
                self._agreement = None
                messages.warn_of_a_failed_store(self._log, error)
        if self.pending in requests:
            self.pending = None
        return requests
