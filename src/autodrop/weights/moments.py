"""Makes an optimizer forget the gradients of steps that were undone."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .precise import MASTER_KEYS, REMAINDER_KEYS, local

# What the optimizers of torch, transformers, DeepSpeed and bitsandbytes start at zero.
_STARTS_AT_ZERO = {
    *("step", "exp_avg", "exp_avg_sq", "max_exp_avg_sq", "exp_inf", "momentum_buffer"),
    *("square_avg", "grad_avg", "acc_delta"),
    *("exp_avg_sq_row", "exp_avg_sq_col", "row_var", "col_var", "variance", "RMS"),
    *("state1", "state2", "absmax1", "absmax2"),
}
_HOLDS_NO_GRADIENT = {"qmap1", "qmap2", *MASTER_KEYS, *REMAINDER_KEYS}


@torch.no_grad()
def reset_moments(layers: list[Any]) -> None:
    """In place, as a captured step needs. Of a state that is not understood in full, only what is not finite goes."""
    restarts = True
    for state in _states(layers):
        tensors = {key: local(value) for key, value in state.items() if isinstance(value, Tensor)}
        if state.keys() <= _STARTS_AT_ZERO | _HOLDS_NO_GRADIENT:
            _zero(state)
        else:
            restarts = False
            for tensor in tensors.values():
                _zero_unless_finite(tensor)
    # Apex and optimi count there. With an old count, Adam would not correct for moments that are still small.
    for group in (group for layer in layers for group in layer.param_groups) if restarts else ():
        _zero(group, {"step"})


def _zero(table: dict[str, Any], keys: set[str] = _STARTS_AT_ZERO) -> None:
    for key in table.keys() & keys:
        if not isinstance(value := table[key], Tensor):
            table[key] = value and 0
        elif type(tensor := local(value)) is Tensor:
            tensor.zero_()
        else:  # low-bit moments quantise what they are given, and have no `zero_`
            tensor.copy_(torch.zeros(tensor.shape, device=tensor.device))


def _zero_unless_finite(tensor: Tensor) -> None:
    if type(tensor) is Tensor and tensor.is_floating_point():
        tensor.nan_to_num_(0.0, 0.0, 0.0)


def _states(layers: list[Any]) -> Iterator[dict[str, Any]]:
    """A wrapper may share the state of the optimizer inside it, and may hold several."""
    held = [item for layer in layers for value in vars(layer).values() for item in items_of(value)]
    optimizers = [*layers, *(item for item in held if isinstance(item, torch.optim.Optimizer))]
    tables = {id(table): table for layer in optimizers if isinstance(table := getattr(layer, "state", None), dict)}
    for table in tables.values():
        yield from (state for state in table.values() if isinstance(state, dict))


def items_of(value: Any) -> Any:
    """What a variable holds, be that one thing or a collection."""
    return value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else [value]
