"""The score of the present weights: their loss on a few fixed batches, over all ranks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import SupportsFloat

import torch
from torch import nn

from ..random_state import fixed_random_state
from ..weights import Ranks
from ..weights.modes import layers_in_scoring_mode

Loss = Callable[[], SupportsFloat]

# Of the first score, between two calls. Kernels that are not deterministic differ by far less.
_LARGEST_SCATTER = 0.002
_LONGEST_ERROR = 200


@dataclass(frozen=True)
class Probe:
    loss: Loss
    idle_steps: int = 1  # at the start of the run; they must not train, as their batches may be the probe's


class CannotSearch(Exception):
    """Raised on all ranks together, with the reason in words."""


def check_probe(probe: object) -> None:
    if probe is not None and (not callable(probe) or isinstance(probe, nn.Module)):
        raise TypeError(
            f"AutoDrop: probe must be a function that takes nothing and returns a loss, not a {type(probe).__name__}."
        )


def first_score(probe: Probe, model: nn.Module, ranks: Ranks) -> float:
    """All later scores are compared with it, so it has to be fit for that."""
    first = score(probe, model, ranks)
    if first in (0, math.inf):
        raise CannotSearch(f"the probe's loss is {'not finite' if first else 'zero'} from the start")
    second = score(probe, model, ranks)
    if abs(second - first) > _LARGEST_SCATTER * abs(first):
        raise CannotSearch(
            f"the probe's batches are not fixed: it gave {first:.4g} and {second:.4g} for the same weights"
        )
    return first


def score(probe: Probe, model: nn.Module, ranks: Ranks) -> float:
    """Infinite if the loss is not finite."""
    loss, failure = math.nan, None
    try:
        with torch.no_grad(), fixed_random_state(_devices(model)), layers_in_scoring_mode(model):
            loss = float(probe.loss())
    except Exception as error:
        failure = in_one_line(error)
    finally:
        torch.clear_autocast_cache()  # an open autocast would go on with casts that take no gradient
    losses, failures = zip(*ranks.gather((loss, failure)), strict=True)
    if any(failures):
        raise CannotSearch(f"the probe cannot be run ({next(filter(None, failures))})")
    return sum(losses) / len(losses) if all(map(math.isfinite, losses)) else math.inf


def in_one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:_LONGEST_ERROR]}"


def _devices(model: nn.Module) -> set[torch.device]:
    devices = {parameter.device for parameter in model.parameters()}
    if torch.distributed.is_available() and torch.distributed.is_initialized() and torch.accelerator.is_available():
        kind = torch.accelerator.current_accelerator()
        assert kind is not None
        devices.add(torch.device(kind.type, torch.accelerator.current_device_index()))  # offloaded weights go there
    return devices
