"""Puts a vector into the model, for good or for a while, in a way that neither Ctrl-C nor an error can tear."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import torch
from torch import Tensor

from .base import Shard, Weights
from .coordinates import ACCELERATOR_CHUNK
from .memory import allocate_on_host, try_allocate
from .ranks import Ranks

Copy = Callable[[], object]
#: What returns a tensor of the model, and the flat values that are to take its place.
Replacement = tuple[Callable[[], Tensor], Tensor]


class _Copies:
    """Each may be repeated until the next has begun, so a run that was broken off can go on from where it was."""

    def __init__(self, weights: Weights, plan: Callable[[], Iterable[Copy]]) -> None:
        self._weights = weights
        self._plan = plan  # changes nothing in the model, and takes all the memory that the copies need
        self._waiting: list[Copy] | None = None
        self._is_done = False

    @property
    def has_begun(self) -> bool:
        return self._waiting is not None

    def run(self, on_this_rank: Callable[[], AbstractContextManager[None]] = nullcontext) -> None:
        def change_masters() -> None:
            with on_this_rank():
                if self._waiting is None:
                    self._waiting = list(self._plan())[::-1]
                while self._waiting:
                    self._waiting[-1]()
                    self._waiting.pop()

        if not self._is_done:
            self._weights.write(change_masters)
            torch.clear_autocast_cache()  # an open autocast would go on with its casts of the old weights
            self._is_done = True


def overwrite(weights: Weights, ranks: Ranks, vector: Iterable[tuple[Shard, Tensor]]) -> None:
    """For good, also in what the optimizer keeps beside the model. After an error, all is written or nothing."""
    copies = _Copies(weights, lambda: (partial(_write_precise, shard, values) for shard, values in vector))
    try:
        copies.run(ranks.holding_errors)
    finally:
        if copies.has_begun:
            copies.run(ranks.holding_errors)


class Swap:
    """The model's values wait in the memory of those that replace them, where their type allows.

    What an optimizer keeps beside the model's weights, such as a remainder, is never touched.
    """

    def __init__(self, weights: Weights, replacements: Callable[[], Iterable[Replacement]]) -> None:
        self._replacements = replacements
        self._exchanged: list[Replacement] = []
        self._held: list[Replacement] = []
        self._scratch: dict[tuple[torch.dtype, torch.device], Tensor] = {}  # kept, so the way back needs no memory
        self._way_in = _Copies(weights, self._plan_the_way_in)
        self._way_back = _Copies(weights, self._plan_the_way_back)

    @property
    def has_begun(self) -> bool:
        return self._way_in.has_begun

    def put_in(self) -> None:
        self._way_in.run()

    def take_back(self) -> None:
        """However far `put_in`, or an earlier call of this, has come, once it has begun."""
        self._way_in.run()
        self._way_back.run()

    def _plan_the_way_in(self) -> Iterator[Copy]:
        for read, values in self._replacements():
            if read().dtype == values.dtype:
                self._exchanged.append((read, values))
            else:  # the values must not be rounded
                self._held.append((read, read().to("cpu", copy=True)))
                yield partial(_write, read, values)
        longest = min(ACCELERATOR_CHUNK, max((len(values) for _, values in self._exchanged), default=0))
        for kind in {(values.dtype, values.device) for _, values in self._exchanged}:
            specs = [(longest, *kind)]
            (self._scratch[kind],) = try_allocate(specs) or allocate_on_host(specs)
        yield from self._exchanges()

    def _plan_the_way_back(self) -> Iterator[Copy]:
        yield from self._exchanges()
        yield from (partial(_write, read, values) for read, values in self._held)

    def _exchanges(self) -> Iterator[Copy]:
        for read, values in self._exchanged:
            target = torch.atleast_1d(read())
            for ours, theirs in _pieces(target, values.view(target.shape)):
                held = self._scratch[values.dtype, values.device][: ours.numel()].view(ours.shape)
                yield from (partial(held.copy_, ours), partial(ours.copy_, theirs), partial(theirs.copy_, held))


def _write(read: Callable[[], Tensor], values: Tensor) -> None:
    target = read()
    target.copy_(values.view(target.shape))


def _write_precise(shard: Shard, values: Tensor) -> None:
    target = shard.values()
    target.write(values.view(target.parts[0].shape))


def _pieces(first: Tensor, second: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Views, whatever the strides."""
    if (row_size := first[0].numel()) > ACCELERATOR_CHUNK:
        for rows in zip(first, second, strict=True):
            yield from _pieces(*rows)
    else:
        count = ACCELERATOR_CHUNK // row_size
        yield from zip(first.split(count), second.split(count), strict=True)
