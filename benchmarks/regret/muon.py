"""Muon as people use it: for the hidden matrices, with AdamW at a lower rate for the rest."""

from collections.abc import Iterable

import torch
from torch import nn

from .training import Training

ADAMW_SHARE = 0.3  # of Muon's rate


class MuonWithAdamW(torch.optim.Optimizer):
    def __init__(
        self, matrices: Iterable[nn.Parameter], others: Iterable[nn.Parameter], rate: float, decay: float
    ) -> None:
        self._parts = (
            torch.optim.Muon(matrices, lr=rate, weight_decay=decay),
            torch.optim.AdamW(others, lr=ADAMW_SHARE * rate, weight_decay=decay, fused=True),
        )
        super().__init__([part.param_groups[0] for part in self._parts], {})

    def step(self, closure: None = None) -> None:
        for part, group in zip(self._parts, self.param_groups, strict=True):
            part.param_groups, part.state = [group], self.state
            part.step()


class MuonTraining(Training):
    def usual_optimizer(self) -> torch.optim.Optimizer:
        matrices = [parameter for parameter in self.model.body.blocks.parameters() if parameter.ndim == 2]
        others = [parameter for parameter in self.parameters if all(parameter is not one for one in matrices)]
        return MuonWithAdamW(matrices, others, self.rate, self.task.weight_decay)
