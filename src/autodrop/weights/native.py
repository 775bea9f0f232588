"""Weights that the optimizer holds as they are: plain, replicated (DDP), spread over devices, or DTensors."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from ..class_names import is_a
from .base import Region, Shard, Stamps, UnsupportedLayoutError, Weights, wait_for_the_device
from .names import parameter_names
from .precise import PreciseWeights, local

_FSDP_CLASSES = ("FSDPModule", "FullyShardedDataParallel")
_TRAITS: tuple[Callable[[Tensor], object], ...] = (id, *map(attrgetter, ("shape", "dtype", "device")))


def is_dtensor(parameter: Tensor) -> bool:
    return hasattr(parameter, "device_mesh")


class NativeWeights(Weights):
    reads_optimizer_state = True

    def __init__(self, model: nn.Module, optimizers: list[Any], world_size: int) -> None:
        """`optimizers` are the user's and those that it wraps."""
        self._model = model
        self._optimizer = optimizers[0]
        self._world_size = world_size
        self._precise = PreciseWeights(optimizers)
        self._originals = {id(copy): parameter for parameter, copy in self._precise.host_copies.items()}

    def version(self) -> object:
        trainable = self._trainable()
        return [list(map(trait, trainable)) for trait in _TRAITS]

    def stamps(self) -> Stamps:
        """Reads torch's private `_version`. A write through `.data` leaves it alone; new `.data` has a new address."""
        trainable = self._trainable()
        plain = nn.Parameter
        addresses = [p.data_ptr() if type(p) is plain else 0 for p in trainable]
        return Stamps(list(map(id, trainable)), [p._version for p in trainable], addresses)

    def moved(self) -> list[Tensor]:
        return self._trainable()

    def adds_precision(self) -> bool:
        return self._precise.may_be_kept()

    def names_of(self, ids: Collection[int]) -> set[str]:
        return {name for name, parameter in self._optimized() if id(parameter) in ids}

    def ids_of(self, names: Collection[str]) -> set[int]:
        wanted = set(names)
        return {id(parameter) for name, parameter in self._optimized() if name in wanted} if wanted else set()

    def find_unread_precision(self) -> str | None:
        rounded = [p for p in self._trainable() if p.is_floating_point() and p.element_size() < 4]
        largest = max(rounded, key=Tensor.numel, default=None)
        return None if largest is None else self._precise.find_unread(largest, reads_known=self.reads_optimizer_state)

    def names(self) -> list[str]:
        return list(self._names_by_id().values())

    def shards(self, names: Collection[str] | None = None) -> list[Shard]:
        return [
            self._shard(name, parameter)
            for name, parameter in self._optimized()
            if (parameter.requires_grad if names is None else name in names)
        ]

    def write(self, change_masters: Callable[[], None]) -> None:
        self.drop_gathered_copies()
        if self._is_offloaded():
            wait_for_the_device()  # FSDP's copies of the host's shards to the device do not block
        change_masters()

    def _is_offloaded(self) -> bool:
        is_on_the_host = any(parameter.device.type == "cpu" for parameter in self._trainable())
        return is_on_the_host and any(is_a(module, name) for module in self._model.modules() for name in _FSDP_CLASSES)

    def drop_gathered_copies(self) -> None:
        """After a forward with no backward, FSDP2 keeps gathered copies in place of its parameters, and reuses them."""
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            from torch.distributed.fsdp import FSDPModule

            for module in self._model.modules():
                if isinstance(module, FSDPModule):
                    module.reshard()

    def _names_by_id(self) -> dict[int, str]:
        self.drop_gathered_copies()
        return parameter_names(self._model)

    def _trainable(self) -> list[Tensor]:
        held = chain.from_iterable(group["params"] for group in self._optimizer.param_groups)
        parameters = (self._originals.get(id(p), p) for p in held) if self._originals else held
        return [parameter for parameter in parameters if parameter.requires_grad]

    def _optimized(self) -> Iterator[tuple[str, Tensor]]:
        names = self._names_by_id()
        found: dict[int, tuple[str, Tensor]] = {}
        for g, group in enumerate(self._optimizer.param_groups):
            for i, held in enumerate(group["params"]):
                parameter = self._originals.get(id(held), held)
                found.setdefault(id(parameter), (names.get(id(parameter), f"optimizer:{g}.{i}"), parameter))
        if found.keys().isdisjoint(names):
            raise ValueError(
                "AutoDrop: the optimizer holds none of the model's parameters. "
                "Make the optimizer after the model is sharded, and pass both as `accelerator.prepare` returned them."
            )
        return iter(found.values())

    def _shard(self, name: str, parameter: Tensor) -> Shard:
        if nn.parameter.is_lazy(parameter):
            raise ValueError(f"AutoDrop: {name} has no shape yet. Run one batch through a lazy model first.")
        if parameter.device.type in ("meta", "xla"):
            where = "XLA" if parameter.device.type == "xla" else "the meta device, where `device_map` offloads them"
            raise UnsupportedLayoutError(f"trainable weights on {where} ({name})")
        read_precise = partial(self._precise.values, parameter)
        if is_dtensor(parameter):
            from .dtensor import dtensor_shard

            shard = dtensor_shard(name, parameter, self._world_size)  # type: ignore[arg-type]
            return replace(shard, read_precise=read_precise)
        region = Region.whole((*parameter.shape, 2) if parameter.is_complex() else parameter.shape)
        plain = parameter if type(parameter) is nn.Parameter and not parameter.is_complex() else None
        return Shard(name, region, self._world_size, partial(local, parameter), read_precise, plain)
