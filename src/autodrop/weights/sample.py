"""A fixed sample of the weights' coordinates."""

import math
from collections.abc import Callable
from itertools import accumulate

import torch
from torch import Tensor

from .base import Region, Shard, pick
from .coordinates import Block, Coordinates, Vector, chunk_size, joined_values

SAMPLE_SIZE = 2**18
# Up to these sizes, copying all of a shard costs less than a call to pick from it.
_SMALL_ON_A_CPU = 2**13
_SMALL_ON_AN_ACCELERATOR = 2**18


class _BlockReader:
    """Picks from each large shard, and from each bundle of small ones once that is joined."""

    def __init__(self, block: Block, local: dict[str, Tensor]) -> None:
        """`local` has the sample's places in each shard."""
        self._bundles = _bundles_of(block)
        names = (shard.name for shard in block.shards)
        self._firsts = dict(zip(names, accumulate(block.sizes, initial=0), strict=False))
        parts: list[Tensor] = []  # for each bundle: where to pick, and where in the block to put that
        for bundle in self._bundles:
            starts = accumulate((shard.region.size for shard in bundle), initial=0)
            parts.append(torch.cat([local[shard.name] + start for shard, start in zip(bundle, starts, strict=False)]))
            places = [torch.arange(len(local[s.name]), device="cpu") + self._firsts[s.name] for s in bundle]
            parts.append(torch.cat(places) if len(bundle) > 1 else places[0][:0])
        self._counts = [len(part) for part in parts]
        indices = torch.cat(parts)
        self._indices = indices.to(block.home, torch.int32 if indices.max() < 2**31 else torch.int64)
        self._parts = self._indices.split(self._counts)

    @torch.no_grad()
    def read_into(self, target: Tensor, *, adds_precision: bool) -> None:
        device = self._bundles[0][0].read().device
        sample = target if target.device == device else torch.empty_like(target, device=device)
        parts = self._parts if self._indices.device == device else self._indices.to(device).split(self._counts)
        for bundle, indices, places in zip(self._bundles, parts[::2], parts[1::2], strict=True):
            if len(bundle) > 1:
                picked = pick(torch.cat(joined_values(bundle, adds_precision=adds_precision)), indices)
                sample.index_copy_(0, places.long(), picked.to(sample.dtype))
            else:
                own = sample.narrow(0, self._firsts[bundle[0].name], indices.numel())
                _pick_into(own, bundle[0], indices, adds_precision=adds_precision)
        if sample is not target:
            target.copy_(sample)


class SampledCoordinates(Coordinates):
    """The same coordinates of the same model, however it is sharded."""

    def __init__(
        self, shards: list[Shard], *, offload: bool, adds_precision: Callable[[], bool] = lambda: True
    ) -> None:
        self.positions = sample_positions({shard.name: math.prod(shard.region.shape) for shard in shards})
        local = {shard.name: locate(self.positions[shard.name], shard.region)[1] for shard in shards}
        super().__init__(shards, [len(local[s.name]) for s in shards], offload=offload, packs_up_to_a_chunk=False)
        self._readers = [_BlockReader(block, local) for block in self.blocks]
        self._adds_precision = adds_precision

    def read_into(self, vector: Vector) -> None:
        adds_precision = self._adds_precision()
        for reader, target in zip(self._readers, vector, strict=True):
            reader.read_into(target, adds_precision=adds_precision)


def _pick_into(target: Tensor, shard: Shard, indices: Tensor, *, adds_precision: bool) -> None:
    plain = None if adds_precision else shard.parameter
    if plain is not None and plain.dtype == target.dtype and plain.is_contiguous():
        torch.index_select(plain.view(-1), 0, indices, out=target)
    else:
        values = shard.values()
        target.copy_(values.join(*(pick(part, indices.to(part.device)) for part in values.parts)))


def _bundles_of(block: Block) -> list[list[Shard]]:
    """Shards with rows of one shape can be joined as they are, with no call to flatten each."""
    small = _SMALL_ON_A_CPU if block.source.type == "cpu" else _SMALL_ON_AN_ACCELERATOR
    bundles: list[list[Shard]] = []
    open_bundles: dict[object, tuple[list[Shard], int]] = {}  # each with the room that it has left
    for shard in block.shards:
        shape, size = shard.read().shape, shard.region.size
        kind = shape[1:] if shape and size <= small else shard.name
        bundle, room = open_bundles.get(kind, ([], 0))
        if size > room:
            bundle, room = [], chunk_size(block.source)
            bundles.append(bundle)
        bundle.append(shard)
        open_bundles[kind] = bundle, room - size
    return bundles


def sample_positions(sizes: dict[str, int]) -> dict[str, Tensor]:
    """Flat positions in each parameter: one from each of `SAMPLE_SIZE` equal stretches of the model.

    Checkpoints depend on these positions, so they come from integer arithmetic and not from a library's generator.
    """
    names = sorted(sizes)
    starts = [0, *accumulate(sizes[name] for name in names)]
    count = min(SAMPLE_SIZE, starts[-1])
    edges = torch.arange(count + 1, device="cpu") * starts[-1] // max(1, count)
    mixed = torch.arange(1, count + 1, device="cpu")
    for _ in range(3):
        mixed = ((mixed >> 16) ^ mixed) * 0x45D9F3B & 0xFFFFFFFF
    positions = edges[:-1] + ((mixed >> 16) ^ mixed) % edges.diff()
    cuts = torch.searchsorted(positions, torch.tensor(starts, device="cpu")).tolist()
    return {name: positions[cuts[i] : cuts[i + 1]] - starts[i] for i, name in enumerate(names)}


def locate(positions: Tensor, region: Region) -> tuple[Tensor, Tensor]:
    """Which of a parameter's flat `positions` lie in `region`, and where those are in its flat local values."""
    held = torch.ones_like(positions, dtype=torch.bool)
    if region == Region.whole(region.shape):
        return held, positions
    local = torch.zeros_like(positions)
    stride = math.prod(region.grid)
    for size, local_size, runs in zip(region.grid, region.local_shape, region.runs, strict=True):
        stride //= max(1, size)
        along = positions // max(1, stride) % max(1, size)
        local_along = torch.full_like(along, -1)
        for (start, stop), offset in zip(runs, Region.offsets(runs), strict=False):
            local_along = torch.where((start <= along) & (along < stop), along - start + offset, local_along)
        held &= local_along >= 0
        local = local * local_size + local_along
    return held, local[held]
