"""The training losses since the last look. They wait on their device, so that noting one costs no sync."""

from collections import defaultdict
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..weights import Ranks


class Losses:
    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._waiting: list[tuple[int, Tensor | float]] = []

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def note(self, step: int, loss: Any) -> None:
        """Under accumulation, a step has several."""
        if isinstance(loss, Tensor) and loss.numel() == 1:
            local = loss.to_local() if hasattr(loss, "to_local") else loss
            value = local.item() if local.is_cpu else local.detach().reshape(()).to(torch.float32, copy=True)
            self._waiting.append((step, value))
        elif isinstance(loss, Real):
            self._waiting.append((step, float(loss)))
        else:
            what = (
                f"a tensor of the shape {list(loss.shape)}" if isinstance(loss, Tensor) else f"a {type(loss).__name__}"
            )
            raise TypeError(f"AutoDrop: step() takes the step's loss as one number, and was given {what}.")

    def take(self) -> dict[int, float]:
        """Each step's mean over all ranks, which call this together."""
        waiting, self._waiting = self._waiting, []
        tensors = [loss for _, loss in waiting if isinstance(loss, Tensor)]
        read = iter(torch.stack([loss.to(tensors[0].device) for loss in tensors]).tolist() if tensors else ())
        own = [(step, next(read) if isinstance(loss, Tensor) else loss) for step, loss in waiting]
        by_step = defaultdict(list)
        for step, loss in (pair for pairs in self._ranks.gather(own) for pair in pairs):
            by_step[step].append(loss)
        return {step: sum(losses) / len(losses) for step, losses in sorted(by_step.items())}

    def clear(self) -> None:
        self._waiting = []
