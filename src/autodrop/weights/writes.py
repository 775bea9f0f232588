"""Notes which parameters are written between one optimizer step and the next."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..checkpoint.schema import WritesState
from .base import Stamps, Weights


class OutsideWrites:
    """A parameter that is written after every step, as by a clamp or a mask, is only being trained."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self.forget()
        self._stamps: Stamps | None = weights.stamps()

    def forget(self) -> None:
        self.load({"written": [], "written_lately": []})

    def state(self) -> WritesState:
        written = self.names()
        lately = self._last_gap | self._this_gap
        return {"written": sorted(written), "written_lately": sorted(self._weights.names_of(lately) if lately else ())}

    def load(self, state: WritesState) -> None:
        """The writes of the load itself are expected."""
        self._stamps = None
        self._saw_the_step = False
        self._last_gap = self._weights.ids_of(set(state["written_lately"]) - set(state["written"]))
        self._this_gap = self._weights.ids_of(state["written_lately"])
        self._ids = self._weights.ids_of(set(state["written"]) & set(state["written_lately"]))
        self._names = set(state["written"]) - set(state["written_lately"])

    def before_step(self) -> bool:
        """Returns whether any was written since the last step, that was not written before that one too."""
        self._look()
        is_new = bool(self._this_gap - self._last_gap)
        self._last_gap = self._this_gap
        self._this_gap = set()
        self._stamps = None
        return is_new

    def after_step(self) -> None:
        self._stamps = self._weights.stamps()
        self._saw_the_step = True

    def count_step(self) -> None:
        """The writes of a step that ran no hook, such as a compiled one, cannot be told from others."""
        if not self._saw_the_step:
            self._stamps = None
        self._saw_the_step = False

    def names(self) -> set[str]:
        """Those that were written since `take`."""
        self._look()
        return self._names | self._weights.names_of(self._ids) if self._ids else self._names

    def take(self) -> set[str]:
        """The names, and a fresh start."""
        names = self.names()
        self._ids = set()
        self._names = set()
        return names

    def overlook(self) -> None:
        """Whatever was written since the last look has been undone."""
        if self._stamps is not None:
            self._stamps = self._weights.stamps()

    @contextmanager
    def overlooking(self) -> Iterator[None]:
        self._look()
        try:
            yield
        finally:
            self.overlook()

    def _look(self) -> None:
        before = self._stamps
        if before is None:
            return
        self._stamps = now = self._weights.stamps()
        if written := now.written_since(before):
            self._this_gap |= written
            self._ids = (self._ids | written) - (written & self._last_gap)
