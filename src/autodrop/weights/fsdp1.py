"""FSDP1, whose masters are slices of flat parameters, with or without `use_orig_params`."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.distributed.fsdp import FullyShardedDataParallel

from .base import Region, Shard, Stamps, UnsupportedLayoutError
from .names import without_wrappers, wrappers
from .native import NativeWeights


class FSDP1Weights(NativeWeights):
    reads_optimizer_state = False

    # FSDP1 swaps its parameters' data at every forward, so neither shapes nor stamps tell anything.
    def version(self) -> object:
        return tuple(map(id, self._trainable()))

    def stamps(self) -> Stamps:
        return Stamps()

    def names(self) -> list[str]:
        flattened = [shard.name for _, shard in self._flattened()]
        return sorted({*flattened, *(name for name in super().names() if not name.endswith("_flat_param"))})

    def shards(self, names: Collection[str] | None = None) -> list[Shard]:
        optimized = {id(parameter): (name, parameter) for name, parameter in self._optimized()}
        flattened = list(self._flattened())
        found = [(owner, shard) for owner, shard in flattened if id(owner) in optimized]
        owners = {id(owner) for owner, _ in flattened}
        # Modules that FSDP was told to ignore keep plain parameters.
        found += [(p, self._shard(name, p)) for key, (name, p) in optimized.items() if key not in owners]
        return [shard for owner, shard in found if (owner.requires_grad if names is None else shard.name in names)]

    def drop_gathered_copies(self) -> None:
        for _, unit in self._units():
            free_gathered_copy(unit)

    def _units(self) -> Iterator[tuple[str, nn.Module]]:
        for prefix, module in wrappers(self._model)[-1].named_modules():
            if isinstance(module, FullyShardedDataParallel):
                yield prefix, module

    def _flattened(self) -> Iterator[tuple[Tensor, Shard]]:
        for prefix, unit in self._units():
            yield from flat_parameter_shards(prefix, unit, self._world_size)


def flat_parameter_shards(prefix: str, unit: Any, world_size: int) -> Iterator[tuple[Tensor, Shard]]:
    """Each original parameter of a unit, with what the optimizer knows it as. Reads FSDP1's private flat parameter."""
    handle = unit._handle
    if handle is None:
        return
    flat = handle.flat_param
    if any(extension is not None for extension in flat._param_extensions):
        raise UnsupportedLayoutError("FSDP1 over tensor parallelism; use FSDP2")
    replicas = world_size // handle.world_size if handle.uses_sharded_strategy else world_size

    def read(offset: int, count: int) -> Tensor:
        shard: Tensor = getattr(flat, "_local_shard", flat)
        return shard.detach()[offset : offset + count]

    owners = flat._params or [flat] * len(flat._fqns)
    for owner, name, shape, place in zip(owners, flat._fqns, flat._shapes, flat._shard_param_infos, strict=True):
        count = place.numel_in_shard or 0
        region = Region.flat_range(shape, place.intra_param_start_idx or 0, count)
        reader = partial(read, place.offset_in_shard or 0, count)
        yield owner, Shard(without_wrappers(f"{prefix}.{name}"), region, replicas, reader)


def free_gathered_copy(unit: Any) -> None:
    """Drop the copy that a forward with no backward leaves, which FSDP1 would reuse. Calls its private `_reshard`."""
    from torch.distributed.fsdp._runtime_utils import _reshard

    handle = unit._handle
    has_run = handle is not None and hasattr(handle.flat_param, "_full_param_padded")
    if has_run and handle.uses_sharded_strategy and not handle.needs_unshard():
        _reshard(unit, handle, True)
