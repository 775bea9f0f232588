"""Weights that an optimizer keeps more precisely than the model does: as masters, or as a remainder."""

import re
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..class_names import is_a
from .base import Values

MASTER_KEYS = ("master_param", "master_params", "master_weight", "master_weights", "master", "fp32_param")
REMAINDER_KEYS = ("compensation", "kahan_comp")
_TELLING_NAME = re.compile(r"master|kahan|compens|remainder|residu|fp32|shadow|precise|round|carry|error", re.I)
_USUAL_MOMENTS = re.compile(r"avg|moment|square|variance|grad|^(m|v|sum|state\d|exp_inf|acc_delta|params)$")
_COMPARED_VALUES = 256


class Masters(Values):
    def __init__(self, master: Tensor, parameter: Tensor) -> None:
        super().__init__(master)
        self._parameter = parameter

    def join(self, *parts: Tensor) -> Tensor:
        return parts[0].to(self._parameter.device)

    def write(self, values: Tensor) -> None:
        super().write(values)
        self._parameter.copy_(values)


class Mirrored(Values):
    """The optimizer's copy is no more precise, but its next step would overwrite the model's weights with it."""

    def __init__(self, copy: Tensor, parameter: Tensor) -> None:
        super().__init__(parameter)
        self._copy = copy

    def write(self, values: Tensor) -> None:
        super().write(values)
        self._copy.copy_(values)


class Compensated(Values):
    """Kahan summation: the second part is what rounding has taken from the first."""

    def join(self, *parts: Tensor) -> Tensor:
        return parts[0].float() + parts[1]

    def write(self, values: Tensor) -> None:
        parameter, remainder = self.parts
        remainder.copy_(values.to(parameter.device) - parameter.copy_(values))


class SplitBits(Values):
    """Transformer Engine's `store_param_remainders`: a rounded bf16 weight, and the signed rest of its fp32 bits."""

    def join(self, *parts: Tensor) -> Tensor:
        return (parts[0].view(torch.int16).int() * 2**16 + parts[1]).view(torch.float32)

    def write(self, values: Tensor) -> None:
        bits = values.float().view(torch.int32)
        high = (bits + 2**15) >> 16
        self.parts[0].view(torch.int16).copy_(high)
        self.parts[1].copy_(bits - high * 2**16)


class ScaledMasters(Values):
    """Transformer Engine's fp16 masters, which it stores divided by a scale."""

    def __init__(self, optimizer: Any, key: Tensor, parameter: Tensor) -> None:
        super().__init__(local(optimizer.get_unscaled_state(key, "master_param")))
        self._optimizer = optimizer
        self._key = key
        self._parameter = parameter

    def write(self, values: Tensor) -> None:
        self._parameter.copy_(values)
        self._optimizer.set_scaled_state(self._key, "master_param", values.to(self._parameter.device, copy=True))


class PreciseWeights:
    def __init__(self, layers: list[Any]) -> None:
        """`layers` are the optimizer and those that it wraps."""
        self._layers = layers
        # torchao's CPUOffloadOptimizer
        self.host_copies: dict[Tensor, Tensor] = getattr(layers[0], "param_d2h_map", {})

    def values(self, parameter: Tensor) -> Values:
        """The optimizer makes its state at its first step, and a load replaces it, so nothing is kept from here."""
        weights = local(parameter)
        if parameter in self.host_copies:
            return Mirrored(self.host_copies[parameter], weights)
        layer, state = self._state_of(parameter)
        if (key := _known_key(layer, state, parameter)) is None:
            return Values(weights)
        kept = local(state[key])
        if key not in MASTER_KEYS:
            return Compensated(weights, kept)
        if kept.dtype == torch.int16:
            return SplitBits(weights, kept)
        if kept.dtype == torch.float16 and hasattr(layer, "get_unscaled_state"):
            return ScaledMasters(layer, parameter, weights)
        return Masters(kept, weights)

    def may_be_kept(self) -> bool:
        """For any parameter. One look at all states is far cheaper than `values` for each."""
        tables = [table for layer in self._layers if isinstance(table := getattr(layer, "state", None), dict)]
        keys = {key for table in tables for state in table.values() if isinstance(state, dict) for key in state}
        return bool(self.host_copies) or not keys.isdisjoint((*MASTER_KEYS, *REMAINDER_KEYS))

    def find_unread(self, parameter: Tensor, *, reads_known: bool) -> str | None:
        """Names what seems to hold `parameter` more precisely, and is not read."""
        layer, state = self._state_of(parameter)
        if reads_known and _known_key(layer, state, parameter) is not None:
            return None
        for name, kept in self._kept_beside(parameter, state):
            if _TELLING_NAME.search(name) or (not _USUAL_MOMENTS.search(name) and _seems_precise(kept, parameter)):
                return name
        return None

    def _state_of(self, parameter: Tensor) -> tuple[Any, dict[Any, Any]]:
        for layer in self._layers:
            if isinstance(states := getattr(layer, "state", None), dict) and (state := states.get(parameter)):
                return layer, state if isinstance(state, dict) else {}
        return None, {}

    def _kept_beside(self, parameter: Tensor, state: dict[Any, Any]) -> Iterator[tuple[str, Tensor]]:
        """Tensors of its size, in its state or in a collection that the optimizer or a group holds."""
        for holder in (state, *map(vars, self._layers), *self._layers[0].param_groups):
            for name, value in holder.items():
                items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
                for item in items:
                    is_copy = isinstance(item, Tensor) and not item.requires_grad and item is not parameter
                    if is_copy and item.numel() == parameter.numel():
                        yield str(name), item
                        break


def local(tensor: Tensor) -> Tensor:
    """This rank's values. Writing to `.data` leaves `_version` alone, so it is not taken for another's write."""
    if hasattr(tensor, "to_local"):
        with torch.no_grad():
            tensor = tensor.to_local()
    return torch.view_as_real(tensor.data) if tensor.is_complex() else tensor.data


def _known_key(layer: Any, state: dict[Any, Any], parameter: Tensor) -> str | None:
    # Others use the name "compensation" too, some with the opposite sign.
    remainders = ("compensation",) if is_a(layer, "AnyPrecisionAdamW") else ("kahan_comp",)
    for key in (*MASTER_KEYS, *remainders):
        if isinstance(kept := state.get(key), Tensor) and kept.shape == parameter.shape:
            return key
    return None


def _seems_precise(kept: Tensor, parameter: Tensor) -> bool:
    """Whether it rounds to the weights, or is lost in their rounding."""
    kept, weights = (local(tensor).reshape(-1)[:_COMPARED_VALUES].cpu() for tensor in (kept, parameter))
    if kept.shape != weights.shape or not kept.is_floating_point() or not kept.any():
        return False
    rounding = torch.finfo(weights.dtype).eps * weights.float().abs()
    is_master = kept.element_size() > weights.element_size() and ((kept - weights).abs() <= rounding).all()
    return bool(is_master or (kept.abs() <= rounding).float().mean() > 0.9)
