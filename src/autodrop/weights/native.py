"""Weights that the optimizer holds as they are: plain, replicated (DDP), spread over devices, or DTensors."""

from collections.abc import Callable, Collection, Hashable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .base import Region, Shard, UnsupportedLayoutError, Weights
from .names import parameter_names


def is_dtensor(parameter: Tensor) -> bool:
    return hasattr(parameter, "device_mesh")


class NativeWeights(Weights):
    def __init__(self, model: nn.Module, optimizer: Any, world_size: int) -> None:
        self._model = model
        self._optimizer = optimizer
        self._world_size = world_size

    def version(self) -> Hashable:
        return tuple(id(p) for group in self._optimizer.param_groups for p in group["params"] if p.requires_grad)

    def names(self) -> list[str]:
        return list(self._names_by_id().values())

    def shards(self, names: Collection[str] | None = None) -> list[Shard]:
        return [
            self._shard(name, parameter)
            for name, parameter in self._optimized()
            if (parameter.requires_grad if names is None else name in names)
        ]

    def write(self, change_masters: Callable[[], None]) -> None:
        self._reshard()
        change_masters()

    def _reshard(self) -> None:
        """After a forward with no backward, FSDP2 keeps gathered copies in place of its parameters, and reuses them."""
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            from torch.distributed.fsdp import FSDPModule

            for module in self._model.modules():
                if isinstance(module, FSDPModule):
                    module.reshard()

    def _names_by_id(self) -> dict[int, str]:
        self._reshard()
        return parameter_names(self._model)

    def _optimized(self) -> Iterator[tuple[str, Tensor]]:
        names = self._names_by_id()
        found: dict[int, tuple[str, Tensor]] = {}
        for g, group in enumerate(self._optimizer.param_groups):
            for i, parameter in enumerate(group["params"]):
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
        if is_dtensor(parameter):
            from .dtensor import dtensor_shard

            return dtensor_shard(name, parameter, self._world_size)  # type: ignore[arg-type]
        if parameter.is_complex():
            region = Region.whole((*parameter.shape, 2))
            return Shard(name, region, self._world_size, lambda: torch.view_as_real(parameter.detach()))
        return Shard(name, Region.whole(parameter.shape), self._world_size, parameter.detach)
