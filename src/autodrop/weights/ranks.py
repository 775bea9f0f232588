"""All that ranks say to each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class Ranks:
    """The processes that train one model. With no group, this process alone."""

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        self._group = group
        self.count = 1 if group is None else dist.get_world_size(group)
        self.index = 0 if group is None else dist.get_rank(group)
        self._held_error: Exception | None = None

    def gather(self, value: T) -> list[T]:
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value, group=self._group)
        return values

    def sum(self, values: Tensor) -> list[float]:
        """Add up `values` over ranks, in one all-reduce and one sync. Raises an error that any rank holds."""
        if self.count == 1:
            return values.tolist()
        values = values.to(self._device(values.device))
        message = torch.cat([values, values.new_full((1,), float(self._held_error is not None))])
        dist.all_reduce(message, group=self._group)
        *sums, failures = message.tolist()
        if failures:
            self._raise_everywhere()
        return sums

    @contextmanager
    def holding_errors(self) -> Iterator[None]:
        """Keep an error back until the ranks next meet: leaving now would have the others wait for ever."""
        try:
            yield
        except Exception as error:
            if self.count == 1:
                raise
            self._held_error = self._held_error or error

    @contextmanager
    def together(self) -> Iterator[None]:
        """Meet after a block that has no collective of its own, and raise any rank's error on all."""
        with self.holding_errors():
            yield
        self._raise_everywhere()

    def raise_held_error(self) -> None:
        error, self._held_error = self._held_error, None
        if error is not None:
            raise error

    def _raise_everywhere(self) -> None:
        error = self._held_error
        reports = self.gather(None if error is None else (isinstance(error, ValueError), f"{error}"))
        self.raise_held_error()
        for rank, report in enumerate(reports):
            if report is not None:
                is_value_error, message = report
                raise (ValueError if is_value_error else RuntimeError)(f"{message} (on rank {rank})")

    def _device(self, preferred: torch.device) -> torch.device:
        backend = str(dist.get_backend(self._group))
        if preferred.type == "cpu" and ("gloo" in backend or "mpi" in backend):
            return preferred
        # NCCL and its kin reduce only on this rank's accelerator, even when the weights are offloaded.
        accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
        if accelerator is None:
            return preferred
        return torch.device(accelerator.type, torch.accelerator.current_device_index())
