"""How controllers share an optimizer or an accelerator, without keeping each other alive."""

import weakref
from collections.abc import Callable
from itertools import count
from typing import Any

from .schedule import is_prepared

_taken: "weakref.WeakSet[Seat]" = weakref.WeakSet()


class Seat:
    """Making one retires the controllers that it replaces, and picks a name that no other one saves under."""

    def __init__(self, optimizer: Any, accelerator: Any, *, observes: bool, retire: Callable[[], None]) -> None:
        self._optimizer = optimizer
        self._accelerator = accelerator
        self._observes = observes
        self._was_prepared = is_prepared(accelerator, optimizer)
        self._retire = weakref.WeakMethod(retire)

        names = set()
        for other in list(_taken):
            is_rival = other._optimizer is optimizer and not (other._observes or observes)
            is_neighbour = accelerator is not None and other._accelerator is accelerator
            # After `accelerator.free_memory()`, its stale state must not take the folder that a new process reads.
            was_freed = is_neighbour and other._was_prepared and not is_prepared(accelerator, other._optimizer)
            if is_rival or was_freed:
                if (retire_other := other._retire()) is not None:
                    retire_other()
            elif is_neighbour:
                names.add(other.name)
        self.name: str = next(name for n in count() if (name := f"autodrop_{n}" if n else "autodrop") not in names)

    @property
    def is_taken(self) -> bool:
        return self in _taken

    def take(self) -> None:
        _taken.add(self)

    def leave(self) -> None:
        _taken.discard(self)


def weak_hook(method: Callable[[str], None]) -> Callable[..., None]:
    """An accelerator outlives its runs, and must not keep their models in memory. Its hooks get the folder last."""
    reference = weakref.WeakMethod(method)

    def hook(*args: Any) -> None:
        if (bound := reference()) is not None:
            bound(args[-1])

    return hook
