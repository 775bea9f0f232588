"""Works out, from the pace of the steps, when a ramp must begin and end to stay inside a time limit."""

import time
from collections import deque

RAMP_SHARE = 0.2  # of the time; the pace is taken over as long a stretch
# Kept free for the last save, which no pause may have shown yet.
MARGIN_SHARE, LONGEST_MARGIN_SECONDS = 0.05, 900
# One may come just before the last step, and one follows it.
RESERVED_PAUSES = 2
# A ramp is planned anew when no more than this share of its steps would fit.
TOLERANCE = 0.95
_MARKS = 100


class TimeLimit:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._deadline = time.monotonic() + seconds - min(MARGIN_SHARE * seconds, LONGEST_MARGIN_SECONDS)
        self._marks: deque[tuple[float, int]] = deque(maxlen=_MARKS)  # times, with the calls made by then
        self._calls = 0
        self._last_call: float | None = None
        self._longest_pause = 0.0  # from one step to the next, with any evaluation and save

    def steps_left(self, planned: int | None, *, is_ending: bool) -> int | None:
        """Call after each step. `None` unless the run must now be told to end before its `planned` further steps."""
        now = time.monotonic()
        pace = self._note_step(now)
        seconds = self._deadline - RESERVED_PAUSES * self._longest_pause - now
        if seconds <= 0:
            return 0 if planned != 0 else None
        if not pace or not (is_ending or seconds <= max(RAMP_SHARE * self._seconds, 2 * self._longest_pause)):
            return None
        affordable = int(seconds / pace)
        return affordable if planned is None or affordable < planned * (TOLERANCE if is_ending else 1) else None

    def _note_step(self, now: float) -> float | None:
        """Seconds for each step. The first step does not count, as it compiles and skips data."""
        self._calls += 1
        if self._last_call is not None:
            self._longest_pause = max(self._longest_pause, now - self._last_call)
        self._last_call = now
        pace = (now - self._marks[0][0]) / (self._calls - self._marks[0][1]) if self._marks else None
        if not self._marks or now - self._marks[-1][0] >= RAMP_SHARE * self._seconds / _MARKS:
            self._marks.append((now, self._calls))
        while len(self._marks) > 2 and now - self._marks[1][0] >= RAMP_SHARE * self._seconds:
            self._marks.popleft()
        return pace
