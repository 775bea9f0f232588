"""Tells real optimizer steps from accumulation steps, and from those that a loss scaler skipped."""

from collections.abc import Callable
from typing import Any


class StepCounter:
    def __init__(self, optimizer: Any, accelerator: Any, engine: Any, before_step: Callable[[], None]) -> None:
        self._optimizer = optimizer
        self._accelerator = accelerator
        self._engine = engine
        self._taken = 0
        self._has_fired = False
        self._hooks = []
        # ZeRO steps its inner optimizer several times a step, with only some of its groups in place.
        if engine is None and can_hook(optimizer):
            self._hooks = [
                optimizer.register_step_pre_hook(lambda *_: before_step()),
                optimizer.register_step_post_hook(self._count),
            ]
        elif engine is None and accelerator is None:
            raise ValueError(
                f"AutoDrop cannot see the steps of {type(optimizer).__name__}, which takes no step hooks. "
                "Pass the torch optimizer that it wraps."
            )
        self._engine_steps = 0 if engine is None else self._count_engine_steps()

    @property
    def is_hooked(self) -> bool:
        return bool(self._hooks)

    def take(self) -> int:
        """The real steps since the last call."""
        if self._engine is not None:
            before, self._engine_steps = self._engine_steps, self._count_engine_steps()
            return self._engine_steps - before
        if self._has_fired or self._accelerator is None:
            taken, self._taken = self._taken, 0
            return taken
        # Some optimizers (LOMO, SAM) move the weights without a call of `step`.
        return int(self._accelerator.sync_gradients and not self._accelerator.optimizer_step_was_skipped)

    def reset(self) -> None:
        """Forget steps so far, after state was loaded."""
        self._taken = 0
        if self._engine is not None:
            self._engine_steps = self._count_engine_steps()

    def steps_in_optimizer_state(self) -> int:
        """How far a loaded optimizer says that it has come. Adam and its kin count; plain SGD does not."""
        if self._engine is not None:
            return self._count_engine_steps()
        return max((int(state.get("step", 0)) for state in self._optimizer.state.values()), default=0)

    def close(self) -> None:
        for hook in self._hooks:
            hook.remove()

    def _count(self, optimizer: Any, *_: Any) -> None:
        self._has_fired = True
        # A scaler calls a fused optimizer even on overflow, and Accelerate then reports no skip.
        overflow = getattr(optimizer, "found_inf", None)
        self._taken += overflow is None or not bool(overflow)

    def _count_engine_steps(self) -> int:
        return int(self._engine.global_steps - self._engine.skipped_steps)


def can_hook(optimizer: Any) -> bool:
    """False for wrappers that skip `Optimizer.__init__`. Reads torch's private `_optimizer_step_pre_hooks`."""
    return "_optimizer_step_pre_hooks" in vars(optimizer)
