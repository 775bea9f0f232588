"""The open controllers, so that several can share an optimizer or an accelerator."""

import weakref
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

from .loop import Host

_open: "weakref.WeakSet[Registration]" = weakref.WeakSet()
_moments = count()


class Registration:
    """Making one releases the controllers that it replaces, and picks a name that no other one saves under."""

    def __init__(self, optimizer: Any, host: Host, *, observes: bool, release: Callable[[], None]) -> None:
        self._optimizer = optimizer
        self._accelerator = host.accelerator
        self._observes = observes
        self._was_prepared = host.is_prepared(optimizer)
        self._release = weakref.WeakMethod(release)
        self._made_at = next(_moments)
        self._stepped_at = self._made_at
        self._saved_to: Path | None = None
        self._loaded_from: Path | None = None

        names = set()
        for other in list(_open):
            is_rival = other._optimizer is optimizer and not (other._observes or observes)
            shares_accelerator = host.accelerator is not None and other._accelerator is host.accelerator
            # After `accelerator.free_memory()`, its stale state must not take the folder that a new process reads.
            was_freed = shares_accelerator and other._was_prepared and not host.is_prepared(other._optimizer)
            if is_rival or was_freed:
                if (release_other := other._release()) is not None:
                    release_other()
            elif shares_accelerator:
                names.add(other.name)
        self.name: str = next(name for n in count() if (name := f"autodrop_{n}" if n else "autodrop") not in names)

    @property
    def is_open(self) -> bool:
        return self in _open

    def note_step(self) -> None:
        self._stepped_at = next(_moments)

    def note_load(self, checkpoint_dir: Path) -> None:
        self._loaded_from = checkpoint_dir.resolve() / self.name

    def claim(self, checkpoint_dir: Path) -> None:
        """Refuse to save over the state of a controller that trains beside this one."""
        folder = checkpoint_dir.resolve() / self.name
        beside = [other for other in _open if other is not self and other._stepped_at > self._made_at]
        if folder != self._loaded_from and any(other._saved_to == folder for other in beside) and folder.exists():
            raise ValueError(
                f"AutoDrop: another controller has saved its state in {checkpoint_dir}, and this one would overwrite "
                "it. Give each a folder of its own, or give both the same `accelerator`. Nothing was written."
            )
        self._saved_to = folder

    def open(self) -> None:
        _open.add(self)

    def close(self) -> None:
        _open.discard(self)
