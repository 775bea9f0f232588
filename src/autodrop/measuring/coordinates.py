"""A rank's weights as one vector: all of its coordinates, or a fixed sample of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate, product

import torch
from torch import Tensor

from ..weights import Region, Shard

SAMPLE_SIZE = 2**18
# On a CPU a chunk should stay in cache across several operations; elsewhere it should keep kernel launches few.
CPU_CHUNK = 2**19
ACCELERATOR_CHUNK = 2**21

#: One flat tensor for each block of some `Coordinates`.
Vector = list[Tensor]
#: Saved values of one parameter, as flat tensors with the region that each covers.
Pieces = Iterable[tuple[Region, Callable[[], Tensor]]]


@dataclass
class Block:
    """Shards that are handled as one flat tensor."""

    source: torch.device
    home: torch.device  # where AutoDrop's own tensors for it lie
    dtype: torch.dtype
    replicas: int
    shards: list[Shard] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    size: int = 0


class Coordinates(ABC):
    def __init__(self, shards: list[Shard], sizes: list[int], *, offload: bool, packs_up_to_a_chunk: bool) -> None:
        self.blocks: list[Block] = []
        open_blocks: dict[object, Block] = {}
        for shard, size in zip(shards, sizes, strict=True):
            if not size:
                continue
            values = shard.read()
            kind = (values.device, values.dtype, shard.replicas)
            block = open_blocks.get(kind)
            if block is None or (packs_up_to_a_chunk and block.size + size > _chunk_size(values.device)):
                home = torch.device("cpu") if offload else values.device
                block = Block(values.device, home, torch.promote_types(values.dtype, torch.float32), shard.replicas)
                open_blocks[kind] = block
                self.blocks.append(block)
            block.shards.append(shard)
            block.sizes.append(size)
            block.size += size

    def empty(self) -> Vector:
        return [torch.empty(block.size, dtype=block.dtype, device=block.home) for block in self.blocks]

    def by_name(self, vector: Vector) -> Iterator[tuple[Shard, Tensor]]:
        for block, values in zip(self.blocks, vector, strict=True):
            yield from zip(block.shards, values.split(block.sizes), strict=True)

    def assemble(self, saved: Callable[[str], Pieces]) -> Vector:
        """Build a vector from saved pieces, which may have been cut for other ranks."""
        vector = self.empty()
        for shard, target in self.by_name(vector):
            pieces = list(saved(shard.name))
            same = [load for region, load in pieces if region == shard.region]
            if same:
                target.copy_(same[0]().view_as(target))
            elif self._fill(target, shard, pieces) != len(target):
                raise ValueError(f"the saved values do not cover {shard.name}")
        return vector

    @abstractmethod
    def _fill(self, target: Tensor, shard: Shard, pieces: Pieces) -> int:
        """Copy from `pieces`, which do not overlap, what `shard` holds. Returns how many values that was."""


class AllCoordinates(Coordinates):
    """Walks the weights a chunk at a time, so that no temporary grows with the model."""

    def __init__(self, shards: list[Shard], *, offload: bool) -> None:
        super().__init__(shards, [shard.region.size for shard in shards], offload=offload, packs_up_to_a_chunk=True)

    def chunks(self, *vectors: Vector) -> Iterator[tuple[Block, Tensor, list[Tensor]]]:
        """Yield a block, a chunk of its weights (read-only, and valid until the next), and that of each vector."""
        for index, start, weights in self._walk():
            block, stop = self.blocks[index], start + len(weights)
            yield block, weights.to(block.home), [vector[index][start:stop] for vector in vectors]

    def read_into(self, vector: Vector) -> Vector:
        for shard, target in self.by_name(vector):
            weights = shard.read()
            target.view(weights.shape).copy_(weights)
        return vector

    def write(self, vector: Vector) -> None:
        for shard, values in self.by_name(vector):
            weights = shard.read()
            weights.copy_(values.view(weights.shape))

    def chunks_in_place(self) -> Iterator[tuple[Block, Tensor]]:
        """The chunks on the weights' own devices, even under `offload`."""
        return ((self.blocks[index], weights) for index, _, weights in self._walk())

    def _walk(self) -> Iterator[tuple[int, int, Tensor]]:
        # One buffer for all packed blocks: a new one for each fragments the heap by as much as the model's size.
        buffers: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        for index, block in enumerate(self.blocks):
            tensors, limit = [shard.read() for shard in block.shards], _chunk_size(block.source)
            if len(tensors) > 1:
                kind = (tensors[0].device, tensors[0].dtype)
                if kind not in buffers:
                    buffers[kind] = tensors[0].new_empty(limit)
                yield index, 0, torch.cat([part.reshape(-1) for part in tensors], out=buffers[kind][: block.size])
                continue
            start = 0
            for weights in _flat_chunks(tensors[0], limit):
                yield index, start, weights
                start += len(weights)

    def _fill(self, target: Tensor, shard: Shard, pieces: Pieces) -> int:
        target = target.view(shard.region.local_shape)
        filled = 0
        for region, load in pieces:
            boxes = list(product(*map(_overlaps, shard.region.runs, region.runs)))
            if boxes:
                source = load().view(region.local_shape)
                for box in boxes:
                    ours, theirs = zip(*box, strict=True)
                    filled += target[ours].copy_(source[theirs]).numel()
        return filled


class SampledCoordinates(Coordinates):
    """The same coordinates of the same model, however it is sharded."""

    def __init__(self, shards: list[Shard], *, offload: bool) -> None:
        self._positions = sample_positions({shard.name: math.prod(shard.region.shape) for shard in shards})
        local = {shard.name: _locate(self._positions[shard.name], shard.region)[1] for shard in shards}
        super().__init__(shards, [len(local[s.name]) for s in shards], offload=offload, packs_up_to_a_chunk=False)
        self._indices = [torch.cat([local[s.name] for s in block.shards]).to(block.home) for block in self.blocks]

    def read(self) -> Vector:
        vector = []
        for block, indices in zip(self.blocks, self._indices, strict=True):
            tensors = [shard.read() for shard in block.shards]
            parts = zip(tensors, indices.to(tensors[0].device).split(block.sizes), strict=True)
            vector.append(torch.cat([weights.take(part) for weights, part in parts]).to(block.home, block.dtype))
        return vector

    def _fill(self, target: Tensor, shard: Shard, pieces: Pieces) -> int:
        positions = self._positions[shard.name]
        ours, _ = _locate(positions, shard.region)
        whole, known = torch.zeros(len(positions), dtype=target.dtype), torch.zeros_like(ours)
        for region, load in pieces:
            theirs, _ = _locate(positions, region)
            if (ours & theirs).any():
                whole[theirs] = load().to(target.dtype)
                known |= theirs
        target.copy_(whole[ours])
        return int((ours & known).sum())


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


def _locate(positions: Tensor, region: Region) -> tuple[Tensor, Tensor]:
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
        for (start, stop), offset in zip(runs, _offsets(runs), strict=False):
            local_along = torch.where((start <= along) & (along < stop), along - start + offset, local_along)
        held &= local_along >= 0
        local = local * local_size + local_along
    return held, local[held]


def _offsets(runs: Iterable[tuple[int, int]]) -> Iterator[int]:
    return accumulate((stop - start for start, stop in runs), initial=0)


def _overlaps(ours: tuple[tuple[int, int], ...], theirs: tuple[tuple[int, int], ...]) -> list[tuple[slice, slice]]:
    """The stretches of one dimension that two regions share, as a local slice of each."""
    shared = []
    for (a_start, a_stop), a_offset in zip(ours, _offsets(ours), strict=False):
        for (b_start, b_stop), b_offset in zip(theirs, _offsets(theirs), strict=False):
            start, stop = max(a_start, b_start), min(a_stop, b_stop)
            if start < stop:
                a, b = a_offset - a_start, b_offset - b_start
                shared.append((slice(start + a, stop + a), slice(start + b, stop + b)))
    return shared


def _chunk_size(device: torch.device) -> int:
    return CPU_CHUNK if device.type == "cpu" else ACCELERATOR_CHUNK


def _flat_chunks(weights: Tensor, limit: int) -> Iterator[Tensor]:
    if weights.is_contiguous():
        yield from weights.view(-1).split(limit)
    elif weights[0].numel() > limit:
        for row in weights:
            yield from _flat_chunks(row, limit)
    else:
        for rows in weights.split(limit // weights[0].numel()):
            yield rows.reshape(-1)
