"""Lets a Trainer enter its loop with nothing watching, and afterwards has it as if it had not."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from transformers import Trainer, TrainerCallback, TrainerControl
from transformers.trainer_utils import TrainerMemoryTracker

from ..class_names import is_a
from ..random_state import RandomState, devices_of
from ..rate.optimizer import read_rates, write_rates
from . import trainer_internals as internals

_EVENTS_AHEAD_OF_A_STEP = ("on_epoch_begin", "on_step_begin", "on_pre_optimizer_step")


def is_a_tracker(callback: TrainerCallback) -> bool:
    """One of transformers', or any that takes logs and has no part in a step."""
    if any(base.__module__.startswith("transformers.integrations") for base in type(callback).__mro__):
        return True
    return _handles(callback, "on_log") and not any(_handles(callback, event) for event in _EVENTS_AHEAD_OF_A_STEP)


@contextmanager
def detour(trainer: Trainer, callback: TrainerCallback) -> Iterator[None]:
    """The model stays as `train()` has wrapped and sharded it, which the next call expects."""
    handler, before = trainer.callback_handler, dict(vars(trainer))
    with ExitStack() as undo:
        undo.callback(RandomState(devices_of(before["model"])).restore)
        undo.callback(setattr, trainer.args, "eval_on_start", trainer.args.eval_on_start)
        undo.callback(vars(handler).update, dict(vars(handler)))
        undo.callback(_give_back, trainer, before)
        if (optimizer := trainer.optimizer) is not None:
            undo.callback(_unschedule, optimizer, read_rates(optimizer), "initial_lr" in optimizer.param_groups[0])
        handler.callbacks = [*filter(_has_a_part, handler.callbacks), callback]
        trainer.args.eval_on_start = False
        trainer.control = TrainerControl()
        trainer._memory_tracker = TrainerMemoryTracker(skip_memory_metrics=True)  # its thread stops only at the end
        yield


def _has_a_part(callback: TrainerCallback) -> bool:
    """Neither transformers' own nor AutoDrop has one ahead of the first step."""
    is_transformers_own = type(callback).__module__.startswith("transformers.")
    return not (is_transformers_own or is_a_tracker(callback) or is_a(callback, "AutoDrop"))


def _handles(callback: TrainerCallback, event: str) -> bool:
    return getattr(type(callback), event) is not getattr(TrainerCallback, event)


def _give_back(trainer: Trainer, before: dict[str, Any]) -> None:
    internals.leave_the_loop(trainer)
    wrapped = {name: getattr(trainer, name) for name in ("model", "model_wrapped")}
    vars(trainer).clear()
    vars(trainer).update(before | wrapped)


def _unschedule(optimizer: Any, rates: list[float], had_a_scheduler: bool) -> None:
    """Trainer has made a scheduler for the user's optimizer, and will make another."""
    write_rates(optimizer, rates)
    for group in () if had_a_scheduler else optimizer.param_groups:
        group.pop("initial_lr", None)
