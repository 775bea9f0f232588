"""This rank's master weights, whichever back end holds them."""

import hashlib
import math
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from ..class_names import is_a
from .base import Region, Shard, Stamps, UnsupportedLayoutError, Values, Weights, pick
from .names import wrappers
from .native import NativeWeights, is_dtensor
from .ranks import Ranks
from .zero import deepspeed_weights

__all__ = ["Ranks", "Region", "Shard", "Stamps", "Values", "Weights", "deepspeed_engine", "open_weights", "pick"]

_REFUSED_BACK_ENDS = {"XLA": "XLA", "MEGATRON_LM": "Megatron-LM"}
_COMPARED_VALUES = 16


def deepspeed_engine(model: nn.Module, accelerator: Any) -> Any:
    engines = [module for module in wrappers(model) if is_a(module, "DeepSpeedEngine")]
    wrapped = getattr(accelerator, "deepspeed_engine_wrapped", None)
    return engines[0] if engines else getattr(wrapped, "engine", None)


def open_weights(model: nn.Module, optimizers: list[Any], accelerator: Any) -> tuple[Weights, Ranks]:
    """Find the back end, and check with the other ranks that it is understood. `optimizers` wrap each other."""
    back_end = None if accelerator is None else accelerator.distributed_type.value
    if back_end in _REFUSED_BACK_ENDS:
        raise UnsupportedLayoutError(_REFUSED_BACK_ENDS[back_end])

    engine = deepspeed_engine(model, accelerator)
    launched = engine is not None or (accelerator is not None and accelerator.num_processes > 1)
    ranks = Ranks(_process_group(model, launched=launched), (parameter.device for parameter in model.parameters()))
    with ranks.together():
        weights = _weights(model, optimizers, engine, ranks.count)
        shards = weights.shards()
        if not shards:
            raise ValueError("AutoDrop: the optimizer has no trainable parameter.")
    if ranks.count > 1:
        _check_layout(shards, ranks)
    return weights, ranks


def _weights(model: nn.Module, optimizers: list[Any], engine: Any, world_size: int) -> Weights:
    if engine is not None:
        return deepspeed_weights(engine, model, world_size) or NativeWeights(model, optimizers, world_size)
    if any(hasattr(parameter, "get_full_hp_param") or hasattr(parameter, "ds_id") for parameter in model.parameters()):
        raise ValueError("AutoDrop: DeepSpeed holds this model. Pass the prepared model and the `accelerator`.")
    if _has_fsdp1(model):
        from .fsdp1 import FSDP1Weights

        return FSDP1Weights(model, optimizers, world_size)
    return NativeWeights(model, optimizers, world_size)


def _has_fsdp1(model: nn.Module) -> bool:
    return any(is_a(module, "FullyShardedDataParallel") for module in model.modules())


def _process_group(model: nn.Module, *, launched: bool) -> Any:
    if not (dist.is_available() and dist.is_initialized()):
        return None
    is_fsdp2 = any(is_a(module, "FSDPModule") for module in model.modules())
    if is_fsdp2 or _has_fsdp1(model) or any(is_dtensor(parameter) for parameter in model.parameters()):
        return dist.group.WORLD
    for module in wrappers(model):
        if isinstance(module, nn.parallel.DistributedDataParallel):
            return module.process_group
    return dist.group.WORLD if launched else None


def _check_layout(shards: list[Shard], ranks: Ranks) -> None:
    """Refuse a model that is split in a way that no back end told us of: its angle would be wrong."""
    shards = sorted(shards, key=lambda shard: shard.name)
    shapes = hashlib.sha256(repr([(shard.name, shard.region.shape) for shard in shards]).encode()).digest()
    replicas = hashlib.sha256()
    for shard in shards:
        if shard.replicas == ranks.count and shard.region.size:
            values = shard.read()
            places = torch.arange(_COMPARED_VALUES, device=values.device) * (values.numel() - 1)
            replicas.update(repr(pick(values, places // (_COMPARED_VALUES - 1)).tolist()).encode())
    share = sum(shard.region.size / shard.replicas for shard in shards)

    all_shapes, all_replicas, shares = zip(*ranks.gather((shapes, replicas.digest(), share)), strict=True)
    if len(set(all_shapes)) > 1:
        raise UnsupportedLayoutError("ranks that train different parameters, as in pipeline parallelism")
    if len(set(all_replicas)) > 1:
        raise UnsupportedLayoutError(
            "plain parameters whose values differ between ranks. Make the controller after `accelerator.prepare`, "
            "and shard with DTensors, FSDP or ZeRO"
        )
    if round(sum(shares)) != sum(math.prod(shard.region.shape) for shard in shards):
        raise UnsupportedLayoutError("this sharding: the ranks' shards do not add up to the model")
