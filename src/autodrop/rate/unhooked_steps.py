"""Finds steps that ran no hook, as a CUDA graph's replays do, from what they leave in the optimizer's state."""

from typing import Any

import torch
from torch import Tensor

from .optimizer import OptimizerInfo

_COMPARED_VALUES = 64


class UnhookedSteps:
    """A copy of something that every step changes: the optimizer's own count, or else a few of its values."""

    def __init__(self, info: OptimizerInfo) -> None:
        self._info = info
        self.note()

    def note(self) -> None:
        self.is_count, self._noted = self._read()

    def steps_since(self) -> int:
        (is_count, now) = self._read()
        before = self._noted
        if now is None:
            return 0
        if before is None or _device_of(before) != _device_of(now):
            return 1
        if is_count and self.is_count:
            return max(0, int(now - before))
        return int(not torch.equal(torch.as_tensor(now), torch.as_tensor(before)))

    def _read(self) -> tuple[bool, Tensor | float | None]:
        groups = self._info.optimizer.param_groups
        state: Any = next(iter(self._info.state().values()), None)
        state = state if isinstance(state, dict) else {}
        may_replay = isinstance(groups[0].get("lr"), Tensor) or groups[0].get("capturable")
        value = count = state.get("step", groups[0].get("step"))
        if value is None and may_replay:
            trainable = (parameter for group in groups for parameter in group["params"] if parameter.requires_grad)
            value = next(trainable, None) if state.get("momentum_buffer") is None else state["momentum_buffer"]
        # Reading a device costs a sync, which only a step that could be replayed is worth.
        if value is None or (isinstance(value, Tensor) and not value.is_cpu and not may_replay):
            return False, None
        if type(count) is Tensor and count.is_cpu and not count.ndim:  # the usual case, in one call into torch
            return True, count.item()
        value = value.to_local() if hasattr(value, "to_local") else torch.as_tensor(value)
        return count is not None, value.detach().reshape(-1)[: _COMPARED_VALUES if count is None else 1].clone()


def _device_of(value: Tensor | float) -> torch.device:
    return value.device if isinstance(value, Tensor) else torch.device("cpu")
