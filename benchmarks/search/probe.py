"""The loss on a few fixed batches."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..regret.corpora import Batch

DIVERGED = 1e9  # a number, so that scores can be compared and stored


@torch.no_grad()
def probe_losses(model: nn.Module, batches: list[Batch], weights: list[Tensor]) -> tuple[float, ...]:
    """At `weights` in place of the trainable ones. Dropout is off. BatchNorm's running statistics lag, so go unused."""
    names = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    state = dict(zip(names, weights, strict=True)) | {name: buffer.clone() for name, buffer in model.named_buffers()}
    for module in model.modules():
        module.training = isinstance(module, nn.BatchNorm2d)
    losses = []
    for inputs, labels in batches:
        logits = torch.func.functional_call(model, state, (inputs,))
        losses.append(functional.cross_entropy(logits.flatten(0, -2), labels.flatten()).item())
    model.train()
    return tuple(round(loss, 5) if math.isfinite(loss) else DIVERGED for loss in losses)
