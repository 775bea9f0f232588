"""Hooks on one optimizer's `step`, which count a call once however it is nested, compiled or captured."""

from collections.abc import Callable
from typing import Any

import torch


def can_hook(optimizer: Any) -> bool:
    """False for wrappers that skip `Optimizer.__init__`. Reads torch's private `_optimizer_step_pre_hooks`."""
    return "_optimizer_step_pre_hooks" in vars(optimizer)


class StepHooks:
    def __init__(self, optimizer: Any, before: Callable[[], None], after: Callable[[], None]) -> None:
        self.has_run = False  # since `clear`
        self.was_captured = False  # by a CUDA graph, whose replays run no hook
        self._before = before
        self._after = after
        self._depth = 0  # torch also hooks the `super().step()` of a subclass
        self._steps = 0
        self._is_uncounted = self._is_inside = self._is_removed = False
        self._overflow: Any = None
        # Compiling these would guard on every count and rate that they read, and so compile again at each step.
        self._enter = torch.compiler.disable(self._enter_eagerly)
        self._leave = torch.compiler.disable(self._leave_eagerly)
        self._handles = [optimizer.register_step_pre_hook(self._pre), optimizer.register_step_post_hook(self._post)]

    @property
    def steps(self) -> int:
        """A compiled step can only leave a flag, as can one that follows a step that raised."""
        return self._steps + (self._is_uncounted and not self._was_skipped())

    def clear(self) -> None:
        self._steps = 0
        self._depth = 0
        self._is_uncounted = False
        self.has_run = False

    def remove(self) -> None:
        self._is_removed = True
        if not self._is_inside:  # or torch is walking its hooks right now
            for handle in self._handles:
                handle.remove()

    def _pre(self, *_: Any) -> None:
        if not torch.compiler.is_compiling():
            self._enter()

    def _post(self, optimizer: Any, *_: Any) -> None:
        # A scaler calls a fused optimizer even on overflow, and Accelerate then reports no skip.
        self._overflow = getattr(optimizer, "found_inf", None)
        if torch.compiler.is_compiling():
            self._is_uncounted = self.has_run = True
        else:
            self._leave()

    def _enter_eagerly(self) -> None:
        self.was_captured |= (is_capturing := _is_capturing())
        self._depth += 1
        if self._depth == 1 and not (is_capturing or self._is_removed):
            self._is_inside = True
            try:
                self._before()
            finally:
                self._is_inside = False

    def _leave_eagerly(self) -> None:
        self._depth = max(0, self._depth - 1)
        if _is_capturing() or self._is_removed:
            return
        self.has_run = True
        self._is_uncounted = self._depth > 0
        if not self._depth:
            self._steps += not self._was_skipped()
            self._after()

    def _was_skipped(self) -> bool:
        return self._overflow is not None and bool(self._overflow)


def _is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
