"""Keeps trials from all that only watches a run, or that would set its rate."""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any

from torch.optim.optimizer import _global_optimizer_post_hooks

from ..patches import Patch
from ..rate.step_hooks import StepHooks, can_hook

_is_under_way = ContextVar("is_under_way", default=False)


def is_rehearsing() -> bool:
    """A step of any AutoDrop's, which the user's own may call, is then to do nothing."""
    return _is_under_way.get()


@contextmanager
def muted(optimizers: list[Any], engine: Any, methods: list[tuple[Any, str]]) -> Iterator[list[object]]:
    """Yields the state of the user's pre-hooks, which may clip or mask and so go on. Reads torch's tables of hooks."""
    with ExitStack() as undo:
        undo.callback(_is_under_way.reset, _is_under_way.set(True))
        hooked = [optimizer for optimizer in optimizers if can_hook(optimizer)]
        for hooks in (_global_optimizer_post_hooks, *(optimizer._optimizer_step_post_hooks for optimizer in hooked)):
            _keep_only(undo, hooks, {})
        for hooks in (optimizer._optimizer_step_pre_hooks for optimizer in hooked):
            theirs = {
                key: hook for key, hook in hooks.items() if not isinstance(getattr(hook, "__self__", 0), StepHooks)
            }
            _keep_only(undo, hooks, theirs)
        if engine is not None:
            undo.callback(setattr, engine.monitor, "enabled", engine.monitor.enabled)
            engine.monitor.enabled = False
        for owner, name in methods:
            undo.callback(Patch(owner, name, lambda *_, **__: None).remove)
        yield [item for one in hooked for hook in one._optimizer_step_pre_hooks.values() for item in reached_by(hook)]


def reached_by(function: Any, seen: set[int] | None = None) -> Iterator[object]:
    """The cells, globals and bound objects of a function, and of the functions of its own module that it names."""
    seen = set() if seen is None else seen
    if id(function) in seen:
        return
    seen.add(id(function))
    values: list[Any] = [function]
    if isinstance(function, partial):
        yield from reached_by(function.func, seen)
        values = [*function.args, *function.keywords.values()]
    elif isinstance(function, MethodType):
        yield from reached_by(function.__func__, seen)
        values = [function.__self__]
    elif isinstance(function, FunctionType):
        cells = [cell for cell in function.__closure__ or () if cell != CellType()]
        yield from cells
        values = [cell.cell_contents for cell in cells] + list(function.__defaults__ or ())
        values += [function.__globals__[name] for name in names_in(function.__code__) if name in function.__globals__]
        for value in values:
            if isinstance(value, FunctionType) and inspect.unwrap(value).__module__ == function.__module__:
                yield from reached_by(value, seen)
    yield from values


def names_in(code: Any) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from names_in(inner)


def _keep_only(undo: ExitStack, hooks: dict[int, Any], kept: dict[int, Any]) -> None:
    def fill(entries: dict[int, Any]) -> None:
        hooks.clear()
        hooks.update(entries)

    undo.callback(fill, dict(hooks))
    fill(kept)
