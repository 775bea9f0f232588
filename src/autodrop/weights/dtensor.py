"""Where a DTensor's local values lie in the whole: FSDP2, hybrid sharding and tensor parallelism."""

from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, Replicate
from torch.distributed.tensor import Shard as ShardPlacement

from .base import Region, Runs, Shard, UnsupportedLayoutError
from .precise import local


def dtensor_shard(name: str, parameter: DTensor, world_size: int) -> Shard:
    mesh = parameter.device_mesh
    coordinate = mesh.get_coordinate()
    if coordinate is None:
        raise UnsupportedLayoutError(f"pipeline parallelism: this rank is outside the mesh of {name}")

    indices = [torch.arange(size) for size in tuple(parameter.shape) or (1,)]
    pieces = 1
    for axis, placement in enumerate(parameter.placements):
        if isinstance(placement, Replicate):
            continue
        stripes = _stripes(placement)
        if stripes is None:
            raise UnsupportedLayoutError(f"the placement {placement} of {name}")
        dimension = placement.dim  # type: ignore[attr-defined]
        pieces *= mesh.size(axis)
        indices[dimension] = torch.cat(
            [_chunk(stripe, mesh.size(axis))[coordinate[axis]] for stripe in _chunk(indices[dimension], stripes)]
        )

    region = Region(tuple(parameter.shape), tuple(_runs(along) for along in indices))
    if region.size != local(parameter).numel():
        raise UnsupportedLayoutError(f"the uneven placements {parameter.placements} of {name}")
    return Shard(name, region, world_size // pieces, partial(local, parameter))


def _stripes(placement: Any) -> int | None:
    """Into how many stripes a dimension is cut before each is sharded. Reads torch's private `_StridedShard`."""
    if type(placement).__name__ == "_StridedShard":
        return int(placement.split_factor)
    return 1 if isinstance(placement, ShardPlacement) else None


def _chunk(indices: Tensor, count: int) -> list[Tensor]:
    size = -(-len(indices) // count)
    return [indices[piece * size : (piece + 1) * size] for piece in range(count)]


def _runs(indices: Tensor) -> Runs:
    if not len(indices):
        return ()
    edges = [0, *((indices.diff() != 1).nonzero().flatten() + 1).tolist(), len(indices)]
    return tuple((int(indices[first]), int(indices[end - 1]) + 1) for first, end in pairwise(edges))
