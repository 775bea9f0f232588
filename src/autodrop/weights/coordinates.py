"""A rank's weights as one vector: all of its coordinates, or a fixed sample of them."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import accumulate

import torch
from torch import Tensor

from .base import Region, Shard, Values, pick
from .memory import Spec, allocate_on_host, try_allocate

SAMPLE_SIZE = 2**18
# On a CPU a chunk should stay in cache across several operations; elsewhere it should keep kernel launches few.
CPU_CHUNK = 2**19
ACCELERATOR_CHUNK = 2**21

#: One flat tensor for each block of some `Coordinates`.
Vector = list[Tensor]


class _Loaded(list[Vector]):
    """Vectors that wait in host memory for their first use."""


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

    def slices_of(self, names: Collection[str]) -> Iterator[slice]:
        """Where those shards lie in the block, or in any chunk of a block that has only one."""
        for shard, start, size in zip(self.shards, accumulate(self.sizes, initial=0), self.sizes, strict=False):
            if shard.name in names:
                yield slice(start, start + size)


class Coordinates:
    def __init__(self, shards: list[Shard], sizes: list[int], *, offload: bool, packs_up_to_a_chunk: bool) -> None:
        self.blocks: list[Block] = []
        self.has_overflowed = False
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

    @property
    def bytes(self) -> int:
        """Of one vector."""
        return sum(block.size * block.dtype.itemsize for block in self.blocks)

    def grow(self, vectors: list[Vector], count: int = 1) -> Vector:
        """Add empty vectors, and return the last. Where the device has no room, all of them move to host memory."""
        specs = self._specs() * count
        size = len(self.blocks)
        parts = try_allocate(specs) if all(map(self._is_at_home, vectors[:1])) else None
        if parts is None:
            self.has_overflowed = True
            vectors[:] = [[part.cpu() for part in vector] for vector in vectors]
            parts = allocate_on_host(specs)
        vectors += [parts[index * size : (index + 1) * size] for index in range(count)]
        return vectors[-1]

    def to_load_into(self, count: int) -> list[Vector]:
        """Empty vectors in host memory. Until a step has run, there is no telling what the device can spare."""
        return _Loaded(allocate_on_host(self._specs()) for _ in range(count))

    def settle(self, vectors: list[Vector]) -> list[Vector]:
        """Bring vectors that were loaded to the device, if it has room."""
        if not isinstance(vectors, _Loaded):
            return vectors
        if all(map(self._is_at_home, vectors)):
            return list(vectors)
        if (parts := try_allocate(self._specs() * len(vectors))) is None:
            self.has_overflowed = True
            return list(vectors)
        targets = iter(parts)
        return [[next(targets).copy_(values) for values in vector] for vector in vectors]

    def take_over(self, old: "Coordinates", vectors: list[Vector]) -> list[Vector]:
        """The `vectors` of the same regions, whose weights may have another type or device now."""
        if (old.names(), old._specs()) == (self.names(), self._specs()):
            return vectors
        moved = self.to_load_into(len(vectors))
        for new, vector in zip(moved, vectors, strict=True):
            values = {shard.name: part for shard, part in old.by_name(vector)}
            for shard, target in self.by_name(new):
                target.copy_(values[shard.name].cpu())
        return moved

    def names(self) -> list[list[str]]:
        """Of the shards in each block."""
        return [[shard.name for shard in block.shards] for block in self.blocks]

    def by_name(self, vector: Vector) -> Iterator[tuple[Shard, Tensor]]:
        for block, values in zip(self.blocks, vector, strict=True):
            yield from zip(block.shards, values.split(block.sizes), strict=True)

    def _specs(self) -> list[Spec]:
        return [(block.size, block.dtype, block.home) for block in self.blocks]

    def _is_at_home(self, vector: Vector) -> bool:
        return all(part.device == block.home for part, block in zip(vector, self.blocks, strict=True))


class AllCoordinates(Coordinates):
    """Walks the weights a chunk at a time, so that no temporary grows with the model."""

    def __init__(self, shards: list[Shard], *, offload: bool) -> None:
        super().__init__(shards, [shard.region.size for shard in shards], offload=offload, packs_up_to_a_chunk=True)

    def chunks(self, *vectors: Vector) -> Iterator[tuple[Block, Tensor, list[Tensor]]]:
        """Yield a block, a chunk of its weights (read-only, and valid until the next), and that of each vector."""
        for index, start, weights in self._walk():
            parts = [vector[index][start : start + len(weights)] for vector in vectors]
            yield self.blocks[index], weights.to(parts[0].device), parts

    def chunks_in_place(self) -> Iterator[tuple[Block, Tensor]]:
        """The chunks on the weights' own devices, even under `offload`."""
        return ((self.blocks[index], weights) for index, _, weights in self._walk())

    def read_into(self, vector: Vector) -> None:
        for shard, target in self.by_name(vector):
            values = shard.values()
            if len(values.parts) == 1:
                target.view(values.parts[0].shape).copy_(values.parts[0])
                continue
            for chunk in _precise_chunks(values, _chunk_size(values.parts[0].device)):
                target[: len(chunk)].copy_(chunk)
                target = target[len(chunk) :]

    def _walk(self) -> Iterator[tuple[int, int, Tensor]]:
        # One buffer for all packed blocks: a new one for each fragments the heap by as much as the model's size.
        buffers: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        longest = max((block.size for block in self.blocks if len(block.shards) > 1), default=0)
        for index, block in enumerate(self.blocks):
            values = [shard.values() for shard in block.shards]
            if len(values) == 1:
                start = 0
                for weights in _precise_chunks(values[0], _chunk_size(block.source)):
                    yield index, start, weights
                    start += len(weights)
                continue
            tensors = [one.join(*one.parts).reshape(-1) for one in values]
            kind = (tensors[0].device, reduce(torch.promote_types, {tensor.dtype for tensor in tensors}))
            if kind not in buffers:
                specs = [(longest, kind[1], kind[0])]
                (buffers[kind],) = try_allocate(specs) or allocate_on_host(specs)
            if (buffer := buffers[kind]).device != kind[0]:
                tensors = [tensor.cpu() for tensor in tensors]
            yield index, 0, torch.cat(tensors, out=buffer[: block.size])


class SampledCoordinates(Coordinates):
    """The same coordinates of the same model, however it is sharded."""

    def __init__(self, shards: list[Shard], *, offload: bool) -> None:
        self.positions = sample_positions({shard.name: math.prod(shard.region.shape) for shard in shards})
        local = {shard.name: locate(self.positions[shard.name], shard.region)[1] for shard in shards}
        super().__init__(shards, [len(local[s.name]) for s in shards], offload=offload, packs_up_to_a_chunk=False)
        self._indices = [torch.cat([local[s.name] for s in block.shards]).to(block.home) for block in self.blocks]

    def read_into(self, vector: Vector) -> None:
        for block, indices, target in zip(self.blocks, self._indices, vector, strict=True):
            parts = zip(block.shards, indices.to(block.shards[0].read().device).split(block.sizes), strict=True)
            target.copy_(torch.cat([_pick_precise(shard.values(), part) for shard, part in parts]))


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


def _chunk_size(device: torch.device) -> int:
    return CPU_CHUNK if device.type == "cpu" else ACCELERATOR_CHUNK


def _pick_precise(values: Values, indices: Tensor) -> Tensor:
    return values.join(*(pick(part, indices.to(part.device)) for part in values.parts))


def _precise_chunks(values: Values, limit: int) -> Iterator[Tensor]:
    return (values.join(*parts) for parts in _flat_chunks(values.parts, limit))


def _flat_chunks(tensors: tuple[Tensor, ...], limit: int) -> Iterator[tuple[Tensor, ...]]:
    """Of tensors that have one shape, whatever their strides."""
    if all(tensor.is_contiguous() for tensor in tensors):
        yield from zip(*(tensor.view(-1).split(limit) for tensor in tensors), strict=True)
    elif (row_size := tensors[0][0].numel()) > limit:
        for rows in zip(*tensors, strict=True):
            yield from _flat_chunks(rows, limit)
    else:
        for rows in zip(*(tensor.split(limit // row_size) for tensor in tensors), strict=True):
            yield tuple(part.reshape(-1) for part in rows)
