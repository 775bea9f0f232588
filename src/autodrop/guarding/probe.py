"""The score of the present weights: their loss on a few batches, over all ranks."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import SupportsFloat

import torch
from torch import nn

from ..random_state import devices_of, fixed_random_state
from ..weights import Ranks
from ..weights.contents import Contents, Entries
from ..weights.modes import layers_in_scoring_mode

Probe = Callable[[], SupportsFloat]


def check_probe(probe: object) -> None:
    if probe is not None and (not callable(probe) or isinstance(probe, nn.Module)):
        raise TypeError(
            f"AutoDrop: probe must be a function that takes nothing and returns a loss, not a {type(probe).__name__}."
        )


def score(probe: Probe, model: nn.Module, ranks: Ranks) -> float | None:
    """Infinite if the loss is not finite, and `None` if the probe fails on any rank."""
    loss = None
    buffers = Contents(Entries(module._buffers, list(module._buffers)) for module in model.modules() if module._buffers)
    buffers.copy_values_to_the_host()  # a model may count its batches, or fill a queue, in any mode
    try:
        with suppress(Exception), torch.no_grad(), fixed_random_state(devices_of(model)), layers_in_scoring_mode(model):
            loss = float(probe())
    finally:
        buffers.restore()
        torch.clear_autocast_cache()  # an open autocast would go on with casts that take no gradient
    losses = [loss for loss in ranks.gather(loss) if loss is not None]
    if len(losses) < ranks.count:
        return None
    return sum(losses) / len(losses) if all(map(math.isfinite, losses)) else math.inf
