"""Weights that are infinite on purpose, as is the bias of a class that is banned."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .base import Shard, Values

_STAND_IN = 1e4  # does the same in a softmax, and fits fp16


class Infinities:
    """Those that the weights have at first. AutoDrop reads a finite number for each, and writes the infinity back."""

    def __init__(self, shards: Iterable[Shard]) -> None:
        weights = ((shard.name, shard.read()) for shard in shards)
        self._stand_ins = {
            name: torch.where(values.isinf(), _STAND_IN * values.sign(), 0.0)
            for name, values in weights
            if values.isinf().any()
        }

    def __bool__(self) -> bool:
        return bool(self._stand_ins)

    def hidden_in(self, shard: Shard) -> Shard:
        stand_ins = self._stand_ins.get(shard.name)
        if stand_ins is None or stand_ins.shape != shard.read().shape:
            return shard
        return replace(shard, read_precise=partial(_WithStandIns, shard, stand_ins))


class _WithStandIns(Values):
    def __init__(self, shard: Shard, stand_ins: Tensor) -> None:
        self._own = shard.values()
        super().__init__(*self._own.parts, stand_ins.to(self._own.parts[0].device))

    def join(self, *parts: Tensor) -> Tensor:
        weights, stand_ins = self._own.join(*parts[:-1]), parts[-1]
        return torch.where((stand_ins != 0) & parts[0].isinf(), stand_ins.to(weights.dtype), weights)

    def write(self, values: Tensor) -> None:
        self._own.write(values)
        weights, stand_ins = self.parts[0], self.parts[-1]
        was_infinite = (stand_ins != 0) & (weights.abs() > _STAND_IN / 2)
        weights.copy_(torch.where(was_infinite, stand_ins * torch.inf, weights))
