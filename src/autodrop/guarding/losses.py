"""The training losses since the last look. They wait on their device, so that noting one costs no sync."""

import math
from collections import defaultdict
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..checkpoint.schema import LossState

Noted = list[tuple[int, float]]


class Losses:
    def __init__(self) -> None:
        self._waiting: list[tuple[int, Tensor | float]] = []
        self.agreed: dict[int, float] = {}  # each step's mean over all ranks
        self.latest: tuple[int, float] | None = None  # a step, and the mean of those that were agreed on with it

    def __bool__(self) -> bool:
        return bool(self._waiting or self.agreed)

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

    def own(self) -> Noted:
        """Those that the other ranks have yet to hear of."""
        tensors = [loss for _, loss in self._waiting if isinstance(loss, Tensor)]
        read = iter(torch.stack([loss.to(tensors[0].device) for loss in tensors]).tolist() if tensors else ())
        return [(step, next(read) if isinstance(loss, Tensor) else loss) for step, loss in self._waiting]

    def agree(self, of_each_rank: list[Noted]) -> None:
        self._waiting = []
        new = _means([pair for pairs in of_each_rank for pair in pairs])
        self.agreed |= new
        finite = list(filter(math.isfinite, new.values()))
        self.latest = (max(new), sum(finite) / len(finite)) if finite else None

    def take(self) -> dict[int, float]:
        agreed, self.agreed = self.agreed, {}
        return agreed

    def clear(self) -> None:
        self._waiting, self.agreed = [], {}

    def state(self, *, is_the_only_rank: bool) -> list[LossState]:
        """A rank may save alone, and all must save the same."""
        losses = self.agreed | (_means(self.own()) if is_the_only_rank else {})
        return [{"step": step, "loss": loss if math.isfinite(loss) else None} for step, loss in losses.items()]

    def load(self, saved: list[LossState]) -> None:
        self.clear()
        self.agreed = {one["step"]: math.nan if one["loss"] is None else one["loss"] for one in saved}


def is_on_the_host(loss: object) -> bool:
    return loss.is_cpu if isinstance(loss, Tensor) else loss is not None


def _means(noted: Noted) -> dict[int, float]:
    by_step = defaultdict(list)
    for step, loss in noted:
        by_step[step].append(loss)
    return {step: sum(losses) / len(losses) for step, losses in sorted(by_step.items())}
