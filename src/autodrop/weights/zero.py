"""DeepSpeed, whose optimizers keep fp32 masters apart from the model's parameters."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .base import Region, Shard, UnsupportedLayoutError, Weights, wait_for_the_device
from .names import parameter_names


def deepspeed_weights(engine: Any, model: nn.Module, world_size: int) -> Weights | None:
    """`None` where DeepSpeed keeps no masters of its own (stage 0 in fp32)."""
    optimizer = engine.optimizer
    refused = {
        "DeepSpeed's pipeline parallelism": engine.pipeline_parallelism,
        "DeepSpeed's tensor parallelism": engine.mp_world_size > 1 or engine.autotp_size() > 1,
        "DeepSpeed's expert parallelism": engine.has_moe_layers,
        "DeepSpeed's ZenFlow": getattr(optimizer, "zenflow", False),
        "DeepSpeed's NVMe offload": any(
            getattr(optimizer, flag, False) for flag in ("swap_optimizer", "params_in_nvme_and_cpu")
        ),
    }
    for layout, is_in_use in refused.items():
        if is_in_use:
            raise UnsupportedLayoutError(layout)
    # By exact type: DeepSpeed's variants (SuperOffload, Reflow) may update their masters out of step with training.
    kinds: dict[str, type[ZeroWeights]] = {
        "DeepSpeedZeroOptimizer": Zero12Weights,
        "BF16_Optimizer": Zero12Weights,
        "DeepSpeedZeroOptimizer_Stage3": Zero3Weights,
    }
    kind = type(optimizer).__name__
    if kind in kinds:
        return kinds[kind](model, optimizer, world_size)
    if optimizer is engine.basic_optimizer:
        return None
    raise UnsupportedLayoutError(f"DeepSpeed's {kind}; use plain ZeRO stage 1, 2 or 3")


class ZeroWeights(Weights):
    """ZeRO fixes its parameters when it starts, so the shards never change."""

    def __init__(self, model: nn.Module, optimizer: Any, world_size: int) -> None:
        self._names = parameter_names(model)
        self._optimizer = optimizer
        self._world_size = world_size

    def names(self) -> list[str]:
        return list(self._names.values())

    def shards(self, names: Collection[str] | None = None) -> list[Shard]:
        return [shard for shard in self._all_shards() if names is None or shard.name in names]

    def moved(self) -> list[Tensor]:
        masters = [group["params"] for group in self._optimizer.optimizer.param_groups]
        return [tensor for group in (*self._groups(), *masters) for tensor in group]

    @abstractmethod
    def _groups(self) -> Any:
        """Of the model's parameters."""

    @abstractmethod
    def _all_shards(self) -> list[Shard]: ...


class Zero12Weights(ZeroWeights):
    def _groups(self) -> Any:
        return getattr(self._optimizer, "bit16_groups", None) or self._optimizer.bf16_groups

    def _all_shards(self) -> list[Shard]:
        shards = []
        for group, process_group in zip(self._groups(), self._optimizer.real_dp_process_group, strict=True):
            replicas = self._world_size // dist.get_world_size(process_group)
            for parameter in group:
                start, master = master_fragment(parameter)
                region = Region.flat_range(parameter.shape, start, master.numel())
                shards.append(Shard(self._names[id(parameter)], region, replicas, partial(self._read, parameter)))
        return shards

    @staticmethod
    def _read(parameter: Tensor) -> Tensor:
        return master_fragment(parameter)[1]

    def write(self, change_masters: Callable[[], None]) -> None:
        change_masters()
        self._optimizer.update_lp_params()


def master_fragment(parameter: Any) -> tuple[int, Tensor]:
    """Where this rank's piece of a parameter starts, and its master. Reads DeepSpeed's private `_hp_mapping`."""
    mapping = parameter._hp_mapping
    if mapping is None:
        return 0, torch.empty(0)
    return mapping.lp_fragment_address.start, mapping.hp_fragment.detach()


class Zero3Weights(ZeroWeights):
    def _groups(self) -> Any:
        return self._optimizer.fp16_groups

    def _all_shards(self) -> list[Shard]:
        shards = []
        for group in self._groups():
            for parameter in group:
                process_group = getattr(parameter, "ds_process_group", self._optimizer.dp_process_group)
                start = dist.get_rank(process_group) * parameter.partition_numel()
                # The last ranks' partitions end in padding, or hold nothing else.
                count = max(0, min(parameter.partition_numel(), parameter.ds_numel - start))
                region = Region.flat_range(parameter.ds_shape, start, count)
                replicas = self._world_size // dist.get_world_size(process_group)
                shards.append(
                    Shard(self._names[id(parameter)], region, replicas, partial(self._read, parameter, count))
                )
        return shards

    def _read(self, parameter: Tensor, count: int) -> Tensor:
        # `safe_get_local_fp32_param` would copy an offloaded master to the accelerator.
        group, offset, _ = self._optimizer.grad_position[self._optimizer.get_param_id(parameter)]
        master: Tensor = self._optimizer.fp32_partitioned_groups_flat[group]
        return master.detach()[offset : offset + count]

    def write(self, change_masters: Callable[[], None]) -> None:
        optimizer = self._optimizer
        optimizer.parameter_offload.partition_all_parameters()
        # ZeRO gathers on a stream of its own, which does not wait for this one, and may read from the host's memory.
        wait_for_the_device()
        change_masters()
        for group in optimizer.fp16_groups:
            for parameter in group:
                parameter.ds_tensor.data.copy_(self._read(parameter, parameter.partition_numel()))
        wait_for_the_device()
        optimizer.invalidate_secondary_tensor()
        # As ZeRO does after a step: it expects small parameters to be gathered already.
        if optimizer.persistent_parameters:
            optimizer.persistent_parameters[0].all_gather(optimizer.persistent_parameters)
