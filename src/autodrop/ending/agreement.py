"""Lets any rank tell all ranks something at one agreed turn, with no collective, and so with no rank waiting."""

import json
from typing import Any

# Ranks meet at each measurement and in each gradient, so none is ever this far behind.
_KEPT_TURNS = 1000


class StoreAgreement:
    """One key of the process group's store holds the last turn that any rank has taken, and the notices.

    A notice goes up only for a later turn than that, so all ranks find the same ones at each.
    """

    def __init__(self, store: Any, key: str) -> None:
        self._store = store
        self._key = key
        self._turn = 0
        self._seen = ""

    def take_turn(self, notice: list[Any] | None) -> list[list[Any]]:
        """Post `notice`, and return those of this turn. Ours comes at a later one if another rank was here first."""
        self._turn += 1
        while True:
            closed, notices = json.loads(self._seen or "[0, []]")
            ahead = [posted for turn, posted in notices if turn >= self._turn]
            is_posted = notice is None or notice in ahead
            if is_posted and closed >= self._turn:
                return [posted for turn, posted in notices if turn == self._turn]
            notices = [entry for entry in notices if entry[0] > self._turn - _KEPT_TURNS]
            notices += [] if is_posted else [[max(self._turn, closed + 1), notice]]
            wanted = json.dumps([max(self._turn, closed), notices])
            self._seen = self._store.compare_set(self._key, self._seen, wanted).decode()
