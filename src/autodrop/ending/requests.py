"""Gathers the requests to end a run, and has all ranks hear each at one step."""

import os
from dataclasses import astuple, replace

import torch

from ..checkpoint.schema import RequestPart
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
# A scaler that starts too high skips about sixteen steps. After more than that, a ramp would never get to its end.
_MOST_SKIPPED_STEPS = 25
_ONLY_OBSERVES = "it only observes (observe=True), so it cannot ramp the rate down"


class EndRequests:
    def __init__(self, config: AutoDropConfig, ranks: Ranks, log: Log, folder: str | os.PathLike[str] | None) -> None:
        is_main = ranks.index == 0
        self.pending: Request | None = None  # this rank's, until all ranks know of it
        self._observes = config.observe
        self.spare_pauses: int | None = None  # as the latest request of the clock has it
        self._ranks = ranks
        self._log = log
        self._listener = RequestListener(folder) if is_main and folder is not None else None
        self._time_limit = TimeLimit(float(config.time_limit)) if is_main and config.time_limit else None
        self._agreement = StoreAgreement(ranks.store, f"autodrop/{ranks.run_id}/finish")
        self._steps_between_turns = -(-ranks.count // _RANKS_FOR_EACH_STEP)
        self._calls = 0

    def note_call(self, step: int, steps: int | None) -> None:
        """Only makes a note for the next step, so a signal handler or one rank alone may call it."""
        if self._observes:
            raise ValueError(f"AutoDrop cannot finish this run: {_ONLY_OBSERVES}.")
        self._note(Request.after(step, whole_number("steps", steps, minimum=1), "finish() was called"))

    def agree(self, step: int, last_step: int | None, *, is_ending: bool, skipped_in_a_row: int) -> list[Request]:
        """Call after each step, a skipped one too. All ranks get the same requests, none of which ends too late."""
        if self._time_limit and (timed := self._time_limit.request(step, last_step, is_ending=is_ending)):
            self._note(timed)
        self._look_at_the_files(step, last_step)
        self._calls += 1
        requests = self._take_turn() if self._calls % self._steps_between_turns == 0 else []
        for spare_pauses in (request.spare_pauses for request in requests if request.spare_pauses is not None):
            self.spare_pauses = spare_pauses
            messages.warn_if_short_of_time(self._log, step, spare_pauses)
        if is_ending and skipped_in_a_row >= _MOST_SKIPPED_STEPS:
            messages.warn_of_a_stalled_ramp(self._log, step, skipped_in_a_row)
            last_step = step
        if is_ending and last_step is not None:
            requests.append(Request(step, last_step, "no more steps can be taken", keeps_the_slope=True))
        return [request.within(step, last_step) for request in requests]

    def take_over(self, earlier: "EndRequests", shift: int) -> None:
        """From an attempt that failed. This one stands `shift` steps further."""
        self._time_limit = earlier._time_limit
        if (pending := earlier.pending) is not None:
            self._note(replace(pending, start=max(0, pending.start + shift), end=pending.end + shift))

    def state(self) -> RequestPart:
        return {"request": None if self.pending is None else self.pending.state()}

    def load(self, state: RequestPart) -> None:
        self.pending = None if self._observes or state["request"] is None else Request.from_state(state["request"])

    def leaves_no_time(self) -> bool:
        """For more of what comes before the first step."""
        return self.pending is not None or (self._time_limit is not None and self._time_limit.is_late_to_begin())

    def close(self) -> None:
        if self._listener is not None:
            self._listener.close()

    def _note(self, request: Request) -> None:
        """A request can bring the end closer, and never puts it off."""
        if self.pending is None or request.end < self.pending.end:
            self.pending = request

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
        if self._ranks.count > 1 and not self._observes:
            requests = self._gather(own) if self._ranks.store is None else self._post(own)
        if self.pending in requests:
            self.pending = None
        return requests

    def _post(self, own: Request | None) -> list[Request]:
        """No rank may end alone, so after a failure requests wait until all ranks have given the store up."""
        if self._ranks.has_store_failed:
            return []
        try:
            return [
                Request(*notice) for notice in self._agreement.take_turn(None if own is None else list(astuple(own)))
            ]
        except RuntimeError as error:
            self._ranks.note_store_failure()
            messages.warn_of_a_failed_store(self._log, error)
            return []

    def _gather(self, own: Request | None) -> list[Request]:
        (count,) = self._ranks.sum(torch.tensor([float(own is not None)], device="cpu"))
        return list(filter(None, self._ranks.gather(own))) if count else []
