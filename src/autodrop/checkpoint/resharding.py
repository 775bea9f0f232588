"""Fills this rank's vectors from saved blocks, which may have been cut for other ranks.

What goes where is worked out once, and then serves every vector.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, product

import numpy as np
import torch
from torch import Tensor

from ..weights import Region
from ..weights.base import Runs
from ..weights.coordinates import Coordinates, Vector
from ..weights.sample import SampledCoordinates, locate


@dataclass(frozen=True)
class SavedBlock:
    shards: list[tuple[str, Region]]
    load: Callable[[int], Tensor]  # its values in the vector of that index


@dataclass(frozen=True)
class Transfer:
    block: SavedBlock
    size: int
    copies: list[Callable[[Tensor, Vector], object]]

    def check(self, index: int) -> None:
        if self.block.load(index).shape != (self.size,):
            raise ValueError(f"the saved values do not cover {self.block.shards[0][0]}")

    def fill(self, index: int, vector: Vector) -> None:
        values = self.block.load(index)
        for copy in self.copies:
            copy(values, vector)


def plan_transfers(coordinates: Coordinates, saved: list[SavedBlock]) -> list[Transfer]:
    """Only for the blocks that hold something of this rank's."""
    plan = (
        _of_sample(coordinates, saved) if isinstance(coordinates, SampledCoordinates) else _of_all(coordinates, saved)
    )
    return [transfer for transfer in plan if transfer.copies]


def _of_all(coordinates: Coordinates, saved: list[SavedBlock]) -> Iterator[Transfer]:
    places = {
        shard.name: (index, offset, shard.region)
        for index, block in enumerate(coordinates.blocks)
        for shard, offset in zip(block.shards, accumulate(block.sizes, initial=0), strict=False)
    }
    missing = {name: region.size for name, (_, _, region) in places.items()}
    seen: set[tuple[str, Region]] = set()  # replicas hold the same regions
    for block in saved:
        stretches: list[list[int]] = []  # our block, the start there, the start in theirs, the length
        copies: list[Callable[[Tensor, Vector], object]] = []
        size = 0
        for name, theirs in block.shards:
            source, size = size, size + theirs.size
            if name not in places or (name, theirs) in seen:
                continue
            seen.add((name, theirs))
            index, target, ours = places[name]
            if (shared := _shared_stretch(ours, theirs)) is not None:
                _extend(stretches, index, target + shared[0], source + shared[1], shared[2])
                missing[name] -= shared[2]
                continue
            for box in product(*map(_overlaps, ours.runs, theirs.runs)):
                copies.append(partial(_copy_box, index, target, ours, source, theirs, box))
                missing[name] -= int(np.prod([side.stop - side.start for side, _ in box]))
        yield Transfer(block, size, [*copies, *(partial(_copy_stretch, stretch) for stretch in stretches)])
    for name in (name for name, count in missing.items() if count):
        raise ValueError(f"the saved values do not cover {name}")


def _of_sample(coordinates: SampledCoordinates, saved: list[SavedBlock]) -> Iterator[Transfer]:
    """The sample's coordinates are numbered through the whole model, which is the same on any ranks."""
    positions = {name: along.tolist() for name, along in coordinates.positions.items()}
    firsts = dict(zip(positions, accumulate(map(len, positions.values()), initial=0), strict=False))

    def numbers(shards: list[tuple[str, Region]]) -> Tensor:
        found: list[int] = []
        for name, region in shards:
            if (stretch := region.flat_stretch) is not None:
                found += range(*(firsts[name] + bisect_left(positions[name], end) for end in stretch))
            else:
                found += (locate(coordinates.positions[name], region)[0].nonzero()[:, 0] + firsts[name]).tolist()
        return torch.from_numpy(np.array(found, dtype=np.int64))

    block_of = torch.full((sum(map(len, positions.values())),), -1, device="cpu")
    place_of = torch.zeros_like(block_of)
    for index, own in enumerate(coordinates.blocks):
        ours = numbers([(shard.name, shard.region) for shard in own.shards])
        block_of[ours], place_of[ours] = index, torch.arange(len(ours), device="cpu")
    for block in saved:
        theirs = numbers(block.shards)
        copies: list[Callable[[Tensor, Vector], object]] = []
        for index in sorted(set(block_of[theirs].unique().tolist()) - {-1}):
            wanted = (block_of[theirs] == index).nonzero()[:, 0]
            copies.append(partial(_copy_picked, index, place_of[theirs[wanted]], wanted))
        block_of[theirs] = -1
        yield Transfer(block, len(theirs), copies)
    if (block_of >= 0).any():
        raise ValueError("the saved values do not cover this rank's sample")


def _shared_stretch(ours: Region, theirs: Region) -> tuple[int, int, int] | None:
    """Where it starts in the local values of each, and its length. `None` if they share more than one stretch."""
    if ours == theirs:
        return 0, 0, ours.size
    if (a := ours.flat_stretch) is None or (b := theirs.flat_stretch) is None:
        return None
    start = max(a[0], b[0])
    return start - a[0], start - b[0], max(0, min(a[1], b[1]) - start)


def _extend(stretches: list[list[int]], index: int, target: int, source: int, length: int) -> None:
    """Stretches that follow each other on both sides become one copy."""
    if stretches and (last := stretches[-1])[:3] == [index, target - last[3], source - last[3]]:
        last[3] += length
    elif length:
        stretches.append([index, target, source, length])


def _overlaps(ours: Runs, theirs: Runs) -> list[tuple[slice, slice]]:
    """The stretches of one dimension that two regions share, as a local slice of each."""
    shared = []
    for (a_start, a_stop), a_offset in zip(ours, Region.offsets(ours), strict=False):
        for (b_start, b_stop), b_offset in zip(theirs, Region.offsets(theirs), strict=False):
            start, stop = max(a_start, b_start), min(a_stop, b_stop)
            if start < stop:
                a, b = a_offset - a_start, b_offset - b_start
                shared.append((slice(start + a, stop + a), slice(start + b, stop + b)))
    return shared


def _copy_stretch(stretch: list[int], values: Tensor, vector: Vector) -> None:
    index, target, source, length = stretch
    vector[index][target : target + length].copy_(values[source : source + length])


def _copy_box(
    index: int,
    target: int,
    ours: Region,
    source: int,
    theirs: Region,
    box: tuple[tuple[slice, slice], ...],
    values: Tensor,
    vector: Vector,
) -> None:
    to, of = zip(*box, strict=True)
    saved = values[source : source + theirs.size].view(theirs.local_shape)
    vector[index][target : target + ours.size].view(ours.local_shape)[to].copy_(saved[of])


def _copy_picked(index: int, targets: Tensor, sources: Tensor, values: Tensor, vector: Vector) -> None:
    vector[index][targets] = values[sources].to(vector[index].dtype)
