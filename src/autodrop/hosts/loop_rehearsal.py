"""The step and the batches of a loop of the user's own."""

import types
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from ..random_state import RandomState
from ..rehearsal.batches import ReadAhead
from ..rehearsal.muting import reached_by
from ..rehearsal.rehearsal import Stage
from ..rehearsal.trials import as_number
from ..reporting import messages
from ..run import Run
from ..weights.contents import Contents

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState)
_set_class = vars(object)["__class__"].__set__  # Accelerate's loaders hide that attribute


def rehearse_a_loop(
    run: Run, accelerator: Any, train_step: Callable[[Any], Any], batches: Iterable[Any]
) -> Iterable[Any]:
    """Returns what the loop is to read, which is `batches` itself unless that is an iterator."""

    def active_loader() -> Any:
        return None if accelerator is None else accelerator.gradient_state.active_dataloader

    def step(_: int, of_the_step: list[Any]) -> Any:
        losses = [train_step(batch) for batch in of_the_step]
        return losses[0] if len(losses) == 1 else sum(map(as_number, losses)) / len(losses)

    is_read_again = _is_indexed(batches)
    unread = Contents([batches] if is_read_again and isinstance(batches, DataLoader) else [])
    unread.copy_values_to_the_host()
    before, loader_before = RandomState(), active_loader()
    ahead = ReadAhead(iter(batches), active_loader)
    after = before
    try:
        accumulation = 1 if accelerator is None else accelerator.gradient_accumulation_steps
        ahead.read(run.rehearsal.steps * accumulation, accumulation, run.ranks)
        after = RandomState()
        stage = Stage(
            batches=ahead,
            step=step,
            holders=[accelerator, *_training_state_of(train_step)],
            passed_over=[batches, getattr(batches, "dataset", None)],
            muted=[] if accelerator is None else [(accelerator, name) for name in ("log", "save_state")],
            shows_progress=run.log.is_heard(),
        )
        run.rehearse(stage)
    finally:
        before.restore()
        unread.restore()
        if is_read_again and (loader := active_loader()) is not loader_before:
            loader.end()
        rest = _going_on(ahead, before, after)
        if not (is_read_again or isinstance(batches, Iterator)):
            _begin_the_next_pass_with(batches, rest)
    if isinstance(batches, Iterator):
        messages.tell_of_a_used_iterator(run.log)
        return rest
    return batches


def _is_indexed(batches: Iterable[Any]) -> bool:
    """Such data loses nothing by being read, and a second pass draws its order just as it would without the first."""
    if isinstance(batches, DataLoader):
        return not isinstance(batches.dataset, IterableDataset)
    return (isinstance(batches, Collection) or hasattr(batches, "__getitem__")) and not isinstance(
        batches, IterableDataset
    )


def _going_on(ahead: ReadAhead, before: RandomState, after: RandomState) -> Iterator[Any]:
    """What the reading drew at random is drawn only now, as it would have been."""
    if before.is_current():
        after.restore()
    yield from ahead


def _begin_the_next_pass_with(stream: Iterable[Any], batches: Iterator[Any]) -> None:
    """Python looks `__iter__` up in the class, so the stream has a subclass of its own until then."""
    own_class = type(stream)

    def iterate_once(self: Any) -> Iterator[Any]:
        _set_class(self, own_class)
        return batches

    members = {"__iter__": iterate_once, "__slots__": ()}
    _set_class(stream, types.new_class(own_class.__name__, (own_class,), exec_body=lambda body: body.update(members)))


def _training_state_of(train_step: Callable[[Any], Any]) -> Iterator[object]:
    """A scaler, teacher or EMA that it names, and the object whose method it is. Not its lists or counters."""
    owner = getattr(train_step, "__self__", None if isinstance(train_step, types.FunctionType) else train_step)
    for value in reached_by(train_step):
        items = list(
            value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else [value]
        )
        if value is owner or (items and all(map(_holds_training_state, items))):
            yield value


def _holds_training_state(value: object) -> bool:
    has_a_state = callable(getattr(type(value), "state_dict", None)) and not isinstance(value, Iterable)
    return has_a_state or isinstance(value, (Tensor, nn.Module, *_GENERATORS))
