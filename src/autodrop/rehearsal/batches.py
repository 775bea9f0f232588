"""Reads the run's first batches ahead, lends copies to the trials, and then hands them on to the run."""

import copy
import sys
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..weights import Ranks
from ..weights.memory import host_has_room
from .failures import CannotRehearse, in_one_line

MOST_BYTES = 2 * 2**30  # on each rank
_NEGLIGIBLE_BYTES = 2**26  # even to a host that has no room for the model
FEWEST_STEPS = 4  # a trial that went round fewer would only learn them by heart


class _MovingCopies(TorchFunctionMode):
    """Has `deepcopy` move the tensors that it finds, in objects of any class."""

    def __init__(self, move: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._move = move

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._move(args[0]) if function is Tensor.__deepcopy__ else function(*args, **(kwargs or {}))


class _HeldBatch:
    """A copy on the host. A step may change its batch in place, and a reader may use its own memory again."""

    def __init__(self, batch: Any) -> None:
        self._devices: dict[int, torch.device] = {}
        copies: dict[int, Any] = {}
        with _MovingCopies(self._to_the_host):
            self._batch = copy.deepcopy(batch, copies)
        self.bytes = sum(map(_bytes_of, copies.values()))

    def copy(self) -> Any:
        """On the devices that it came on."""
        with _MovingCopies(lambda tensor: _copy_to(tensor, self._devices[id(tensor)])):
            return copy.deepcopy(self._batch)

    def _to_the_host(self, tensor: Tensor) -> Tensor:
        held = _copy_to(tensor, torch.device("cpu"))
        self._devices[id(held)] = tensor.device
        return held


class ReadAhead(Iterator[Any]):
    """Yields what `source` would have, an error included."""

    def __init__(self, source: Iterator[Any], active_loader: Callable[[], Any]) -> None:
        """`active_loader` gives the one of Accelerate's that is being read, if any."""
        self.source = source
        self._active_loader = active_loader
        self._waiting: deque[Callable[[], Any]] = deque()
        self._steps: list[list[_HeldBatch]] = []
        self._why_no_steps = "the training data is empty"
        self.is_full = False

    def read(self, batches: int, batches_per_step: int, ranks: Ranks) -> None:
        """All ranks call this together, and stop together: a loader may read through a collective."""
        held: list[_HeldBatch] = []
        while len(held) < batches:
            batch, goes_on = self._read_one()
            room = sum(one.bytes for one in held) + 2 * batch.bytes if batch else 0
            is_full = batch is not None and (
                room > MOST_BYTES or (room > _NEGLIGIBLE_BYTES and not host_has_room(batch.bytes))
            )
            have, go_on, are_full = zip(*ranks.gather((batch is not None, goes_on, is_full)), strict=True)
            held += [batch] if batch and all(have) else []
            self.is_full = any(are_full) and len(held) < batches
            if self.is_full or not all(go_on):
                break
        starts = range(0, max(1, len(held) - batches_per_step + 1), batches_per_step)
        self._steps = [held[start : start + batches_per_step] for start in starts if held]

    def steps_held(self) -> int:
        """Raises if they are too few."""
        if not self._steps:
            raise CannotRehearse(self._why_no_steps)
        if self.is_full and len(self._steps) < FEWEST_STEPS:
            raise CannotRehearse(
                f"the batches of {FEWEST_STEPS} steps do not fit in {MOST_BYTES >> 30} GiB of the host"
            )
        return len(self._steps)

    def batches_of(self, step: int) -> list[Any]:
        """After the last that is held, they come round again, as a short epoch does."""
        return [batch.copy() for batch in self._steps[step % len(self._steps)]]

    def end_the_trials(self) -> None:
        """Each batch is freed once the run has taken it."""
        self._steps = []

    def __next__(self) -> Any:
        return self._waiting.popleft()() if self._waiting else next(self.source)

    def _read_one(self) -> tuple[_HeldBatch | None, bool]:
        """Also returns whether more may follow."""
        try:
            batch = next(self.source)
        except Exception as error:  # the end of the data is one
            self._waiting.append(partial(_raise, error))
            if not isinstance(error, StopIteration):
                self._why_no_steps = f"its data cannot be read ({in_one_line(error)})"
            return None, False
        try:
            held = _HeldBatch(batch)
        except Exception as error:
            self._why_no_steps = f"its batches cannot be copied ({in_one_line(error)})"
            held = None
        give = held.copy if held else lambda: batch
        loader = self._active_loader()
        is_last = getattr(loader, "end_of_dataloader", False)
        if is_last:  # Accelerate would end an accumulation, and cut gathered metrics short, at every batch before it
            loader.end_of_dataloader = False
        self._waiting.append(partial(_give_the_last, loader, give) if is_last else give)
        return held, held is not None and not is_last


def _bytes_of(item: object) -> int:
    if not isinstance(item, Tensor):
        return sys.getsizeof(item)
    return item.nbytes if item.layout == torch.strided else item.to_sparse_coo()._values().nbytes


def _copy_to(tensor: Tensor, device: torch.device) -> Tensor:
    return tensor.detach().to(device, copy=True).requires_grad_(tensor.requires_grad)


def _give_the_last(loader: Any, give: Callable[[], Any]) -> Any:
    loader.end_of_dataloader = True
    return give()


def _raise(error: Exception) -> None:
    raise error
