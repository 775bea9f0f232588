"""All that ranks say to each other."""

import pickle
import socket
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .memory import note_ranks_on_this_machine

T = TypeVar("T")
_POLL_SECONDS = 0.02


class Ranks:
    """The processes that train one model. With no group, this process alone."""

    def __init__(self, group: "dist.ProcessGroup | None" = None, model_devices: Iterable[torch.device] = ()) -> None:
        self._group = group
        self.count = 1 if group is None else dist.get_world_size(group)
        self.index = 0 if group is None else dist.get_rank(group)
        self._device = torch.device("cpu") if self.count == 1 else _collective_device(group, model_devices)
        self.held_error: Exception | None = None
        store = None if self.count == 1 else _working_store(group)
        own = uuid.uuid4().hex, store is not None, socket.gethostname()
        run_ids, have_stores, hosts = zip(*self.gather(own), strict=True)
        note_ranks_on_this_machine(hosts.count(own[2]))
        self.run_id: str = run_ids[0]
        self.store = store if all(have_stores) else None  # of keys and values; under MPI there is none
        self.has_store_failed = False  # on this rank

    @property
    def patience(self) -> float:
        """The seconds for which a collective waits. Reads private names, as torch has no public way."""
        options = None if self._group is None else getattr(self._group._get_backend(self._device), "options", None)
        return float(getattr(options, "_timeout", dist.constants.default_pg_timeout).total_seconds())

    def note_store_failure(self) -> None:
        """At their next sum, all ranks give the store up."""
        self.has_store_failed = True

    def broadcast(self, values: Tensor) -> Tensor:
        """The main rank's `values`."""
        if self.count == 1:
            return values
        message = values.to(self._device)
        dist.broadcast(message, group=self._group, group_src=0)
        return message.to(values.device)

    def gather(self, value: T) -> list[T]:
        """`all_gather_object` would use the current device, which is GPU 0 on every rank that never set its own."""
        if self.count == 1:
            return [value]
        message = torch.frombuffer(bytearray(pickle.dumps(value)), dtype=torch.uint8)
        longest = int(self._all_gather(torch.tensor([len(message)], device="cpu")).max())
        messages = self._all_gather(torch.cat([message, message.new_zeros(longest - len(message))]))
        return [pickle.loads(padded.tobytes()) for padded in messages.numpy()]

    def sum(self, values: Tensor) -> list[float]:
        """Add up `values` over ranks, in one all-reduce and one sync. Raises an error that any rank holds."""
        if self.count == 1:
            return values.tolist()
        values = values.to(self._device).double()
        has_trouble = self.held_error is not None or (self.has_store_failed and self.store is not None)
        message = torch.cat([values, values.new_full((1,), float(has_trouble))])
        dist.all_reduce(message, group=self._group)
        *sums, troubles = message.tolist()
        if troubles:
            self._raise_everywhere()
            self.store = None  # with no error, that was the trouble
        return sums

    def all_arrive(self, seconds: float) -> bool:
        """False on the main rank if the others do not call this in time. Unlike a collective, it can be given up."""
        if self.store is None:
            return True
        store = self.store
        key = f"autodrop/{self.run_id}"
        deadline = time.monotonic() + seconds
        store.add(key, 1)
        while self.index == 0 and store.add(key, 0) < self.count:
            if time.monotonic() > deadline:
                store.add(key, -1)
                return False
            time.sleep(_POLL_SECONDS)
        return True

    @contextmanager
    def holding_errors(self) -> Iterator[None]:
        """Keep an error back until the ranks next meet: leaving now would have the others wait for ever."""
        try:
            yield
        except Exception as error:
            if self.count == 1:
                raise
            self.held_error = self.held_error or error

    @contextmanager
    def together(self) -> Iterator[None]:
        """Meet after a block that has no collective of its own, and raise any rank's error on all."""
        with self.holding_errors():
            yield
        self._raise_everywhere()

    def raise_held_error(self) -> None:
        error, self.held_error = self.held_error, None
        if error is not None:
            raise error

    def _raise_everywhere(self) -> None:
        error = self.held_error
        reports = self.gather(None if error is None else (isinstance(error, ValueError), f"{error}"))
        self.raise_held_error()
        for rank, report in enumerate(reports):
            if report is not None:
                is_value_error, message = report
                raise (ValueError if is_value_error else RuntimeError)(f"{message} (on rank {rank})")

    def _all_gather(self, values: Tensor) -> Tensor:
        values = values.to(self._device)
        gathered = [torch.empty_like(values) for _ in range(self.count)]
        dist.all_gather(gathered, values, group=self._group)
        return torch.stack(gathered).cpu()


def _working_store(group: Any) -> Any:
    """Calls torch's private `_get_process_group_store`, since torch 2.6 has no public way."""
    try:
        store = dist.distributed_c10d._get_process_group_store(group)
        store.compare_set("autodrop", "", "works")
        store.add("autodrop/count", 0)
    except (RuntimeError, AttributeError):
        return None
    return store


def _collective_device(group: "dist.ProcessGroup | None", model_devices: Iterable[torch.device]) -> torch.device:
    """All ranks must use one back end, so the choice cannot depend on where a rank's shards happen to lie."""
    kinds = [pair.split(":")[0] for pair in dist.get_backend_config(group).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    # Only back ends that offload the whole model leave none, and those set the current device.
    own = next((device for device in model_devices if device.type in kinds), None)
    return own or torch.device(kinds[0], torch.accelerator.current_device_index())
