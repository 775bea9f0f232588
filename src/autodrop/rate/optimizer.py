"""Looks at the user's optimizer, and reads and writes its rates."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ..class_names import is_a
from ..weights.moments import items_of

ROUNDING = 1e-6  # of a rate that has been through fp32


def bare_optimizer(optimizer: Any) -> Any:
    while is_a(optimizer, "AcceleratedOptimizer"):
        optimizer = optimizer.optimizer
    return optimizer


class OptimizerList:
    """Optimizers that each step a part of one model, such as Muon and AdamW, seen as one."""

    def __init__(self, members: list[Any]) -> None:
        self._members = members

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [group for member in self._members for group in member.param_groups]


class OptimizerInfo:
    """What is learnt from unwrapping an optimizer, or a list of them, once."""

    def __init__(self, given: Any) -> None:
        self.members = [bare_optimizer(one) for one in (given if isinstance(given, list | tuple) else [given])]
        if not self.members or not all(hasattr(member, "param_groups") for member in self.members):
            kinds = ", ".join(type(member).__name__ for member in self.members) or "none"
            raise TypeError(f"AutoDrop needs an optimizer or a list of optimizers, and was given: {kinds}.")
        self.stacks = [_layers_of(member) for member in self.members]
        self.layers = [layer for stack in self.stacks for layer in stack]
        self.optimizer = self.members[0]
        if len(self.members) > 1:
            self.optimizer = OptimizerList(self.members)
            self.layers.insert(0, self.optimizer)
        # The groups' own momentum would differ on resume if a scheduler cycles it.
        defaults: Any = next(filter(None, (getattr(layer, "defaults", None) for layer in self.layers)), {})
        momentum = float(defaults.get("momentum") or defaults.get("beta1") or (defaults.get("betas") or [0.0])[0])
        self.momentum = momentum if 0 < momentum < 1 else 0.0
        self.is_sgd = all(is_a(stack[-1], "SGD") or is_a(stack[-1], "FusedSGD") for stack in self.stacks)

    def state(self) -> Any:
        """What is kept for each parameter. A load replaces it."""
        return next(filter(None, (getattr(layer, "state", None) for layer in self.layers)), {})

    def refuse_if_rival(self) -> None:
        """Raise if the optimizer controls its own rate, or if there is no rate for AutoDrop to set."""
        for name in (type(layer).__name__ for layer in self.layers):
            if "schedulefree" in name.lower():
                raise rival(f"the schedule-free optimizer {name}")
            if name == "LayerWiseDummyOptimizer":
                raise ValueError(
                    "AutoDrop does not support layer-wise optimizers (optim='..._layerwise'): "
                    "their rates are set by schedulers out of its reach. Use the variant without '_layerwise'."
                )
        if any(group.get("lr") is None or group.get("relative_step") for group in self.optimizer.param_groups):
            raise rival(f"{type(self.optimizer).__name__}, which computes its own rate (lr=None),")


def _layers_of(optimizer: Any) -> list[Any]:
    """It and what it wraps, from the outside in."""
    layers = [optimizer]
    while (inner := _wrapped(layers[-1])) is not None and inner not in layers:
        layers.append(inner)
    return layers


def _wrapped(optimizer: Any) -> Any:
    """The optimizer inside, or the first of several."""
    if (inner := getattr(optimizer, "optimizer", None)) is not None:
        return inner
    for value in vars(optimizer).values():
        if isinstance(first := next(iter(items_of(value)), None), Optimizer):
            return first
    return None


def read_rates(optimizer: Any) -> list[float]:
    return [float(group.get("lr") or 0.0) for group in optimizer.param_groups]


def write_rates(optimizer: Any, rates: list[float]) -> None:
    for group, rate in zip(optimizer.param_groups, rates, strict=False):
        if isinstance(group["lr"], Tensor):
            group["lr"].fill_(rate)  # a captured or compiled step holds on to this tensor
        else:
            group["lr"] = rate


def rival(name: str) -> ValueError:
    return ValueError(f"AutoDrop and {name} would both control the learning rate. Remove one, or set observe=True.")
