"""A few values of the weights, which tell whether a saved state belongs to the model that was loaded with it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import torch

from ..weights import Ranks, Shard, pick
from ..weights.sample import locate

_PARAMETERS = 64
_VALUES = 4

#: For some parameters, their values at fixed positions. `None` stands for one that is elsewhere, or not finite.
Fingerprint = dict[str, list[float | None]]


@dataclass(frozen=True)
class Mismatch:
    names: list[str]
    is_of_most: bool  # of the parameters that were compared


def take(shards: list[Shard]) -> Fingerprint:
    """Of this rank's shards. A parameter that only the optimizer has is in no model's file."""
    in_the_model = [shard for shard in shards if not shard.name.startswith("optimizer:")]
    return {shard.name: _values_of(shard) for shard in in_the_model[:: 1 + len(in_the_model) // _PARAMETERS]}


def join(of_ranks: Sequence[Fingerprint]) -> Fingerprint:
    joined = dict(of_ranks[0])
    for other, name in product(of_ranks[1:], joined):
        joined[name] = [
            theirs if ours is None else ours for ours, theirs in zip(joined[name], other[name], strict=True)
        ]
    return joined


def compare(saved: Fingerprint, shards: list[Shard], ranks: Ranks) -> Mismatch | None:
    """All ranks call this together, and get the same."""
    differs = {
        shard.name: not all(map(_could_be_equal, saved[shard.name], _values_of(shard)))
        for shard in shards
        if shard.name in saved
    }
    names = sorted(set().union(*ranks.gather({name for name in differs if differs[name]})))
    return Mismatch(names, 2 * len(names) > len(saved)) if names else None


def _values_of(shard: Shard) -> list[float | None]:
    if not shard.region.size:
        return [None] * _VALUES
    positions = torch.arange(_VALUES, device="cpu") * (math.prod(shard.region.shape) - 1) // (_VALUES - 1)
    is_held, local = locate(positions, shard.region)
    tensor = shard.read()
    found = iter(pick(tensor, local.to(tensor.device)).tolist())
    return [value if held and math.isfinite(value := next(found)) else None for held in is_held.tolist()]


def _could_be_equal(one: float | None, other: float | None) -> bool:
    """The model may have been saved or loaded in another precision."""
    if one is None or other is None or one == other:
        return True
    both = torch.tensor([one, other], dtype=torch.float64, device="cpu")
    roundings = (both.to(dtype).double() for dtype in (torch.float32, torch.float16, torch.bfloat16))
    return any(bool((rounded == both.flip(0)).any()) for rounded in roundings)
