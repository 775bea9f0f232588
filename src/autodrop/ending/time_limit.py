"""Works out, from the pace of the steps, when a ramp must begin and end to stay inside a time limit."""

import time
from collections import deque

from ..schedule import Request

RAMP_SHARE = 0.2  # of the time; the pace is taken over as long a stretch
# Kept free for the last save, which no pause may have shown yet.
MARGIN_SHARE = 0.05
LONGEST_MARGIN_SECONDS = 900
# One may come just before the last step, and one follows it.
RESERVED_PAUSES = 2
# A pause longer than any before may use up that reserve. The ramp then still gets this share of the limit, or of the
# time that is left if that is less.
SHORT_RAMP_SHARE = 0.05
SHORT_RAMP_SHARE_OF_THE_REST = 0.25
# A ramp is planned anew when no more than this share of its steps would fit.
TOLERANCE = 0.95
LATEST_BEGINNING = 0.25  # of the time; a rehearsal is cut short there
_MARKS = 100


class TimeLimit:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._latest_beginning = time.monotonic() + LATEST_BEGINNING * seconds
        self._deadline = time.monotonic() + seconds - min(MARGIN_SHARE * seconds, LONGEST_MARGIN_SECONDS)
        self._marks: deque[tuple[float, int]] = deque(maxlen=_MARKS)  # times, with the calls made by then
        self._calls = 0
        self._last_call: float | None = None
        self._longest_pause = 0.0  # from one step to the next, with any evaluation and save
        self._short_ramp_end = 0.0

    def is_late_to_begin(self) -> bool:
        return time.monotonic() > self._latest_beginning

    def request(self, step: int, last_step: int | None, *, is_ending: bool) -> Request | None:
        """Call after each step. `None` unless the run must now be told to end before its `last_step`."""
        now = time.monotonic()
        self._note_pause(now)
        pace = self._pace(now)
        pause = self._longest_pause
        left = self._deadline - now
        seconds = max(left - RESERVED_PAUSES * pause, self._short_ramp_end - now, 0.0)
        if seconds and not (pace and (is_ending or seconds <= max(RAMP_SHARE * self._seconds, 2 * pause))):
            return None
        steps = int(seconds / pace) if pace else 0
        if last_step is not None and steps >= (last_step - step) * (TOLERANCE if is_ending else 1):
            return None
        spare_pauses = sum(count * pause <= left - steps * pace for count in range(1, RESERVED_PAUSES + 1))
        return Request(step, step + steps, "the time limit is near", spare_pauses)

    def _note_pause(self, now: float) -> None:
        """The first step does not count, as it compiles and skips data."""
        pause = 0.0 if self._last_call is None else now - self._last_call
        self._last_call = now
        if pause <= self._longest_pause:
            return
        if self._longest_pause and pause > 2 * self._longest_pause:  # one long pause says nothing of the pace
            excess = pause - self._longest_pause
            self._marks = deque(((mark + excess, calls) for mark, calls in self._marks), maxlen=_MARKS)
        self._longest_pause = pause
        rest = self._deadline - now
        self._short_ramp_end = now + min(SHORT_RAMP_SHARE * self._seconds, SHORT_RAMP_SHARE_OF_THE_REST * rest)

    def _pace(self, now: float) -> float:
        """Seconds for each step, or 0 while that is not known."""
        self._calls += 1
        pace = (now - self._marks[0][0]) / (self._calls - self._marks[0][1]) if self._marks else 0.0
        if not self._marks or now - self._marks[-1][0] >= RAMP_SHARE * self._seconds / _MARKS:
            self._marks.append((now, self._calls))
        while len(self._marks) > 2 and now - self._marks[1][0] >= RAMP_SHARE * self._seconds:
            self._marks.popleft()
        return pace
