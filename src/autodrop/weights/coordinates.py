"""A rank's weights as one vector, in blocks that are walked a chunk at a time."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import accumulate

import torch
from torch import Tensor

from .base import Shard, Values
from .memory import Spec, allocate_on_host, try_allocate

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
            if block is None or (packs_up_to_a_chunk and block.size + size > chunk_size(values.device)):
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
        specs = self.specs() * count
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
        return _Loaded(allocate_on_host(self.specs()) for _ in range(count))

    def settle(self, vectors: list[Vector]) -> list[Vector]:
        """Bring vectors that were loaded to the device, if it has room."""
        if not isinstance(vectors, _Loaded):
            return vectors
        if all(map(self._is_at_home, vectors)):
            return list(vectors)
        if (parts := try_allocate(self.specs() * len(vectors))) is None:
            self.has_overflowed = True
            return list(vectors)
        targets = iter(parts)
        return [[next(targets).copy_(values) for values in vector] for vector in vectors]

    def take_over(self, old: "Coordinates", vectors: list[Vector]) -> list[Vector]:
        """The `vectors` of the same regions, whose weights may have another type or device now."""
        if (old.names(), old.specs()) == (self.names(), self.specs()):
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

    def specs(self) -> list[Spec]:
        return [(block.size, block.dtype, block.home) for block in self.blocks]

    def _is_at_home(self, vector: Vector) -> bool:
        return all(part.device == block.home for part, block in zip(vector, self.blocks, strict=True))


class AllCoordinates(Coordinates):
    """Walks the weights a chunk at a time, so that no temporary grows with the model."""

    def __init__(
        self, shards: list[Shard], *, offload: bool, adds_precision: Callable[[], bool] = lambda: True
    ) -> None:
        super().__init__(shards, [shard.region.size for shard in shards], offload=offload, packs_up_to_a_chunk=True)
        self._adds_precision = adds_precision
        held = [shard for shard in shards if shard.region.size]
        self._glanced_at = [*held[:1], *held[len(held) // 2 :][:1], *held[-1:]]

    def chunks(self, *vectors: Vector) -> Iterator[tuple[Block, Tensor, list[Tensor]]]:
        """Yield a block, a chunk of its weights (read-only, and valid until the next), and that of each vector."""
        for index, start, weights in self._walk():
            parts = [vector[index][start : start + len(weights)] for vector in vectors]
            yield self.blocks[index], weights.to(parts[0].device), parts

    def chunks_in_place(self) -> Iterator[tuple[Block, Tensor]]:
        """The chunks on the weights' own devices, even under `offload`."""
        return ((self.blocks[index], weights) for index, _, weights in self._walk())

    def are_finite(self) -> Tensor:
        """Waits for no device."""
        return all_finite(chunk for _, chunk in self.chunks_in_place())

    def glance_shows_nan(self) -> bool:
        """At one value in each of a few shards. A NaN in the loss, or in the norm that is clipped, reaches them all."""
        return any(math.isnan(values[(0,) * values.ndim]) for values in (shard.read() for shard in self._glanced_at))

    def read_into(self, vector: Vector) -> None:
        for shard, target in self.by_name(vector):
            values = shard.values()
            if len(values.parts) == 1:
                target.view(values.parts[0].shape).copy_(values.parts[0])
                continue
            for chunk in _precise_chunks(values, chunk_size(values.parts[0].device)):
                target[: len(chunk)].copy_(chunk)
                target = target[len(chunk) :]

    def _walk(self) -> Iterator[tuple[int, int, Tensor]]:
        # One buffer for all packed blocks: a new one for each fragments the heap by as much as the model's size.
        buffers: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        longest = max((block.size for block in self.blocks if len(block.shards) > 1), default=0)
        adds_precision = self._adds_precision()
        for index, block in enumerate(self.blocks):
            if len(block.shards) == 1:
                start = 0
                for weights in _precise_chunks(block.shards[0].values(), chunk_size(block.source)):
                    yield index, start, weights
                    start += len(weights)
                continue
            tensors = [tensor.data.flatten() for tensor in joined_values(block.shards, adds_precision=adds_precision)]
            kind = (tensors[0].device, reduce(torch.promote_types, {tensor.dtype for tensor in tensors}))
            if kind not in buffers:
                specs = [(longest, kind[1], kind[0])]
                (buffers[kind],) = try_allocate(specs) or allocate_on_host(specs)
            if (buffer := buffers[kind]).device != kind[0]:
                tensors = [tensor.cpu() for tensor in tensors]
            yield index, 0, torch.cat(tensors, out=buffer[: block.size])


def all_finite(tensors: Iterable[Tensor]) -> Tensor:
    sums = [tensor.sum(dtype=torch.promote_types(tensor.dtype, torch.float32)).float() for tensor in tensors]
    sums = sums or [torch.zeros((), device="cpu")]
    return torch.stack([total.to(sums[0].device) for total in sums]).isfinite().all()


def chunk_size(device: torch.device) -> int:
    return CPU_CHUNK if device.type == "cpu" else ACCELERATOR_CHUNK


def joined_values(shards: list[Shard], *, adds_precision: bool) -> list[Tensor]:
    """Each shard's precise values. They may be the parameters themselves, which saves a call into torch for each."""
    if adds_precision:
        return [values.join(*values.parts) for values in map(Shard.values, shards)]
    return [shard.read() if shard.parameter is None else shard.parameter for shard in shards]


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
