"""Tells real optimizer steps from accumulation steps, and from those that a loss scaler skipped."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..checkpoint.schema import CountState
from .optimizer import OptimizerInfo
from .step_hooks import StepHooks, can_hook
from .unhooked_steps import UnhookedSteps

_OVERDUE_STEPS = 4
_CALLS_FOR_A_FIRST_STEP = 16


class StepCounter:
    def __init__(self, info: OptimizerInfo, accelerator: Any, engine: Any, *, is_called_once_a_step: bool) -> None:
        self._is_called_once_a_step = is_called_once_a_step
        self._calls_for_steps = 0  # of `take`, up to the last step
        self._steps_seen = 0
        self._info = info
        self._accelerator = accelerator
        self._engine = engine
        # ZeRO steps its inner optimizer several times a step, with only some of its groups in place.
        stacks = [[layer for layer in stack if engine is None and can_hook(layer)] for stack in info.stacks]
        # Each with its depth. Those of a list stand side by side, and a step of all of them is one step.
        self._hookable = list(enumerate(stacks[0])) if len(stacks) == 1 else [(0, s[0]) for s in stacks if s]
        if not self._hookable and engine is None and accelerator is None:
            raise ValueError(
                f"AutoDrop cannot see the steps of {type(info.optimizer).__name__}, which takes no step hooks. "
                "Pass the torch optimizer that it wraps."
            )
        if any(group.get("gradient_release") for group in info.optimizer.param_groups):
            raise ValueError(
                "AutoDrop cannot count steps under gradient_release=True, which steps each parameter alone."
            )
        self._hooks: list[StepHooks] = []
        self._load_hooks: list[Any] = []
        self._outermost: int | None = None  # of the layers that have ever stepped; a wrapper's `step` may go unused
        self._unhooked = UnhookedSteps(info)
        self.idle_calls = 0  # of `take`, since the last step
        self.load({"steps": 0, "uncounted_steps": 0})
        self.steps_before = self.steps_in_optimizer_state()  # `None` if it has trained but keeps no count

    @property
    def is_hooked(self) -> bool:
        return bool(self._hookable)

    @property
    def was_captured(self) -> bool:
        return any(hooks.was_captured for hooks in self._hooks)

    @property
    def waiting(self) -> int:
        """Steps that hooks or the engine have reported since the last `take`."""
        if self._engine is not None:
            return self._count_engine_steps() - self._engine_steps
        depth = self._depth_that_ran()
        return max(
            (hooks.steps for (own, _), hooks in zip(self._hookable, self._hooks, strict=False) if own == depth),
            default=0,
        )

    @property
    def skipped_in_a_row(self) -> int:
        """Steps that a loss scaler has skipped, if the last `take` stood for one of them, and otherwise 0.

        In a loop of the user's own, such a call looks like one under accumulation until a step is long overdue.
        """
        if self._is_called_once_a_step:
            return self.idle_calls
        usual = max(1, round(self._calls_for_steps / self._steps_seen)) if self._steps_seen else _CALLS_FOR_A_FIRST_STEP
        overdue, further_calls = divmod(self.idle_calls, usual)
        return overdue if overdue >= _OVERDUE_STEPS and not further_calls else 0

    def attach(self, before_step: Callable[[], None], after_step: Callable[[], None]) -> None:
        for index, (depth, layer) in enumerate(self._hookable):
            before = partial(self._before_step, index, before_step)
            after = partial(self._after_step, depth, after_step)
            self._hooks.append(StepHooks(layer, before, after))
            self._load_hooks.append(layer.register_load_state_dict_post_hook(self._after_optimizer_load))

    def take(self) -> int:
        """The real steps since the last call."""
        taken = self.carried + self.waiting
        if (depth := self._depth_that_ran()) is not None:
            self._outermost = depth if self._outermost is None else self._outermost
            self._missed_a_step = not self._has_noted_a_step  # a compiled step cannot note its state
        elif self._engine is None and not self.carried:
            taken = self._steps_without_hooks()
            self._note_optimizer_state()
        self._clear()
        self.steps += taken
        self._calls_for_steps += self.idle_calls + 1 if taken else 0
        self._steps_seen += taken
        self.idle_calls = 0 if taken else self.idle_calls + 1
        return taken

    def state(self) -> CountState:
        """A save may come between the optimizer's step and the controller's."""
        is_replayed = self.was_captured and not (self.waiting or self._missed_a_step)
        uncounted = self.carried + (self._unhooked.steps_since() if is_replayed else self.waiting)
        return {"steps": self.steps, "uncounted_steps": uncounted}

    def load(self, state: CountState) -> None:
        self._clear()
        self._note_optimizer_state()
        self.steps = state["steps"]
        self.carried = state["uncounted_steps"]
        self.idle_calls = 0

    def steps_in_optimizer_state(self) -> int | None:
        """How far the optimizer says that it has come. Adam and its kin count; SGD only shows that it has trained."""
        if self._engine is not None:
            return self._count_engine_steps()
        states = [state for state in self._info.state().values() if isinstance(state, dict) and state]
        counts = [holder["step"] for holder in (*states[:100], *self._info.optimizer.param_groups) if "step" in holder]
        if counts:
            return max(map(int, counts))
        return None if any(state.get("momentum_buffer") is not None for state in states) else 0

    def close(self) -> None:
        for hook in (*self._hooks, *self._load_hooks):
            hook.remove()

    def _clear(self) -> None:
        self.carried = 0
        self._has_noted_a_step = False
        self._engine_steps = 0 if self._engine is None else self._count_engine_steps()
        for hooks in self._hooks:
            hooks.clear()

    def _depth_that_ran(self) -> int | None:
        return next(
            (depth for (depth, _), hooks in zip(self._hookable, self._hooks, strict=False) if hooks.has_run), None
        )

    def _before_step(self, index: int, call: Callable[[], None]) -> None:
        depth, _ = self._hookable[index]
        self._outermost = depth if self._outermost is None else min(depth, self._outermost)
        is_first = len(self._info.members) == 1 or self._hooks[index].steps == self.waiting
        if depth == self._outermost and is_first:
            call()

    def _after_step(self, depth: int, call: Callable[[], None]) -> None:
        if depth == self._outermost:
            self._note_optimizer_state()
            self._has_noted_a_step = True
            call()

    def _after_optimizer_load(self, _: Any) -> None:
        self.steps_before = self.steps_in_optimizer_state()
        self._note_optimizer_state()

    def _note_optimizer_state(self) -> None:
        self._unhooked.note()
        self._missed_a_step = False

    def _steps_without_hooks(self) -> int:
        if (accelerator := self._accelerator) is not None:
            if not accelerator.sync_gradients or accelerator.optimizer_step_was_skipped:
                return 0
            if self._outermost is None:  # some optimizers, such as LOMO, move the weights without a call of `step`
                return 1
        if self.was_captured and not self._unhooked.is_count:
            return 1  # at the rate zero, a replay need not change any value
        return 0 if self._missed_a_step else self._unhooked.steps_since()

    def _count_engine_steps(self) -> int:
        return int(self._engine.global_steps - self._engine.skipped_steps)
