"""Layers and optimizers that move the weights in `train()` and `eval()`. Only their training weights are replaced."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from torch import nn

from ..class_names import is_a
from ..patches import Patches


@contextmanager
def layers_in_training_mode(model: nn.Module) -> Iterator[None]:
    """Such as an adapter that `eval()` merges into its base."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        for module, _ in modes:
            if not module.training and type(module).train is not nn.Module.train:
                module.train()
        yield
    finally:
        _restore_modes(modes)


@contextmanager
def layers_in_scoring_mode(model: nn.Module) -> Iterator[None]:
    """No dropout, and no call of `eval()`. BatchNorm's running statistics lag, so it uses the batch's alone."""
    modes = [(module, module.training) for module in model.modules()]
    norms: list[Any] = [module for module, mode in modes if mode and is_a(module, "_BatchNorm")]
    tracking = [(norm, norm.track_running_stats) for norm in norms]
    try:
        for module, _ in modes:
            module.training = False
        for norm in norms:
            norm.training, norm.track_running_stats = True, False
        yield
    finally:
        for norm, tracks in tracking:
            norm.track_running_stats = tracks
        _restore_modes(modes)


def _restore_modes(modes: list[tuple[nn.Module, bool]]) -> None:
    for module, mode in modes:  # parents come first
        if module.training != mode:
            module.train(mode)


class OptimizerMode:
    """Holds back the calls of an optimizer's `train` and `eval` while the model has other weights than its own.

    Schedule-Free's `eval`, for one, would move those weights, and its next `train` the training weights.
    """

    def __init__(self, layers: list[Any], overlooking_writes: Callable[[], AbstractContextManager[None]]) -> None:
        """`layers` are the optimizer and those that it wraps."""
        self._optimizer = next((layer for layer in layers if hasattr(layer, "train") and hasattr(layer, "eval")), None)
        self._overlooking_writes = overlooking_writes
        self._patches = Patches()
        self._evaluates = False  # as its user last asked
        self._is_held_back = False

    def attach(self) -> None:
        if self._optimizer is not None:
            self._patches.add(self._optimizer, "train", self._train)
            self._patches.add(self._optimizer, "eval", self._eval)

    def detach(self) -> None:
        self._patches.remove()

    def hold_back(self) -> None:
        """From training mode on."""
        if self._optimizer is not None:
            evaluates = self._evaluates
            self._optimizer.train()
            self._evaluates = evaluates
            self._is_held_back = True

    def catch_up(self) -> None:
        was_held_back, self._is_held_back = self._is_held_back, False
        if self._optimizer is not None and was_held_back and self._evaluates:
            self._evaluates = False
            self._optimizer.eval()

    def evaluate_for_good(self) -> None:
        """So that a later `eval` moves nothing."""
        if self._optimizer is not None:
            self._optimizer.eval()

    def _train(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return self._switch(not next(iter((*args, *kwargs.values())), True), lambda: method(*args, **kwargs))

    def _eval(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return self._switch(True, lambda: method(*args, **kwargs))

    def _switch(self, evaluates: bool, call: Callable[[], Any]) -> Any:
        changes, self._evaluates = evaluates != self._evaluates, evaluates
        if self._is_held_back:
            return None
        with self._overlooking_writes() if changes else nullcontext():
            return call()
