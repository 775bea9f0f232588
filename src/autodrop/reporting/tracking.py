"""Sends settings and text to a host's trackers. Training never depends on that."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

from .log import Log


class Tracker(Protocol):
    def settings(self, values: Mapping[str, Any]) -> None: ...

    def text(self, name: str, markdown: str, step: int) -> None: ...


def tell(trackers: Callable[[], Iterator[Tracker]], log: Log, action: Callable[[Tracker], None]) -> None:
    try:
        for tracker in trackers() if log.speaks else ():
            action(tracker)
    except Exception as error:  # each tracker has its own, and some talk to a server
        log.warning_once("tracker", f"a tracker did not take AutoDrop's text ({error!r}). Training goes on without it.")
