"""Puts a vector into the model for a while. The weights wait in the vector's own memory, where their type allows."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from torch import Tensor

from .base import Shard, Weights
from .coordinates import ACCELERATOR_CHUNK, AllCoordinates, Vector
from .memory import allocate_on_host, try_allocate
from .ranks import Ranks


@contextmanager
def swapped_in(weights: Weights, coordinates: AllCoordinates, vector: Vector) -> Iterator[None]:
    """What an optimizer keeps beside the model's weights, such as a remainder, is never touched."""
    undo, longest = ExitStack(), min(ACCELERATOR_CHUNK, max(map(len, vector), default=0))

    @cache  # so that the way back needs no new memory, even after an error for the lack of it
    def scratch(dtype: torch.dtype, device: torch.device) -> Tensor:
        specs = [(longest, dtype, device)]
        return (try_allocate(specs) or allocate_on_host(specs))[0]

    def swap_all() -> None:
        for shard, values in coordinates.by_name(vector):
            if shard.read().dtype == values.dtype:
                _exchange(shard, values, room := scratch(values.dtype, values.device))
                undo.callback(_exchange, shard, values, room)
            else:  # the vector must not be rounded
                undo.callback(_overwrite, shard, shard.read().to("cpu", copy=True))
                _overwrite(shard, values)

    try:
        weights.write(swap_all)
        yield
    finally:
        weights.write(undo.close)


def overwrite(weights: Weights, ranks: Ranks, coordinates: AllCoordinates, vectors: list[Vector]) -> None:
    def change_masters() -> None:
        with ranks.holding_errors():
            coordinates.write(vectors[0])

    weights.write(change_masters)


def _overwrite(shard: Shard, values: Tensor) -> None:
    target = shard.read()
    target.copy_(values.view(target.shape))


def _exchange(shard: Shard, values: Tensor, scratch: Tensor) -> None:
    target = torch.atleast_1d(shard.read())
    for ours, theirs in _pieces(target, values.view(target.shape)):
        held = scratch[: ours.numel()].view(ours.shape).copy_(ours)
        ours.copy_(theirs)
        theirs.copy_(held)


def _pieces(first: Tensor, second: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Views, whatever the strides."""
    if (row_size := first[0].numel()) > ACCELERATOR_CHUNK:
        for rows in zip(first, second, strict=True):
            yield from _pieces(*rows)
    else:
        count = ACCELERATOR_CHUNK // row_size
        yield from zip(first.split(count), second.split(count), strict=True)
