"""Stands in for methods of one object, for the length of a run."""

import weakref
from collections.abc import Callable
from typing import Any

#: Takes the method that it stands in for, and then that method's arguments.
StandIn = Callable[..., Any]


class Patch:
    """An attribute of the instance, so that the class, and a subclass's own overrides, stay as they are."""

    def __init__(self, owner: Any, name: str, stand_in: StandIn) -> None:
        self._owner = owner
        self._name = name
        self._stand_in: StandIn | None = stand_in
        self._replaced = vars(owner).get(name)
        self.__wrapped__ = getattr(owner, name)
        vars(owner)[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._stand_in is None:
            return self.__wrapped__(*args, **kwargs)
        return self._stand_in(self.__wrapped__, *args, **kwargs)

    def remove(self) -> None:
        """Under a later stand-in, it stays in place and only passes calls on."""
        self._stand_in = None
        attributes = vars(self._owner)
        while isinstance(top := attributes.get(self._name), Patch) and top._stand_in is None:
            del attributes[self._name]
            if top._replaced is not None:
                attributes[self._name] = top._replaced

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_stand_in": None}  # a copy of the owner is no part of the run


def weakly(method: Callable[..., None]) -> Callable[..., None]:
    """For a hook, which must not keep an object that its user has dropped."""
    reference = weakref.WeakMethod(method)
    return lambda *args, **kwargs: bound(*args, **kwargs) if (bound := reference()) is not None else None


class Patches:
    """All that one part has patched, which is undone together."""

    def __init__(self) -> None:
        self._patches: list[Patch] = []

    def add(self, owner: Any, name: str, stand_in: StandIn) -> None:
        self._patches.append(Patch(owner, name, stand_in))

    def remove(self) -> None:
        while self._patches:
            self._patches.pop().remove()
