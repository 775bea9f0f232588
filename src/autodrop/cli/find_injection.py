"""Has a program that knows nothing of AutoDrop find its rate where it would train, and end there."""

import json
import os
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from types import ModuleType
from typing import Any, NoReturn

import wrapt

from ..patches import Patch
from .record import Record

# A script may call these whatever ends its training, and so replace a trained model by the first weights.
_WRITERS = ("save_model", "save_state", "push_to_hub", "_save_checkpoint")


class FindInjection:
    def __init__(self, budget: float | None, record: Record) -> None:
        self._budget = budget
        self._record = record
        self._is_finding = False
        self.has_seen_a_trainer = False

    def start(self) -> None:
        wrapt.register_post_import_hook(self._wrap, "transformers.trainer")
        wrapt.register_post_import_hook(self._watch_steps, "torch.optim.optimizer")

    def _wrap(self, module: ModuleType) -> None:
        wrapt.wrap_function_wrapper(module, "Trainer.__init__", self._build_trainer)
        wrapt.wrap_function_wrapper(module, "Trainer.init_hf_repo", _do_nothing)

    def _watch_steps(self, module: ModuleType) -> None:
        module.register_optimizer_step_pre_hook(self._refuse_other_training)

    def _refuse_other_training(self, *_: Any) -> None:
        if not self._is_finding:
            sys.exit(
                "autodrop: the program trains outside Trainer.train(), where `autodrop find` cannot rehearse. "
                "In a loop of your own, call controller.rehearse."
            )

    def _build_trainer(self, method: Callable[..., None], trainer: Any, args: Any, kwargs: Any) -> None:
        from ..hosts.trainer_detour import is_a_tracker

        self.has_seen_a_trainer = True
        method(*args, **kwargs)
        callbacks = trainer.callback_handler.callbacks
        callbacks[:] = [one for one in callbacks if not is_a_tracker(one)]  # an evaluation may come first
        Patch(trainer, "train", partial(self._find, trainer))
        for name in _WRITERS:
            Patch(trainer, name, _do_nothing)

    def _find(self, trainer: Any, train: Callable[..., Any], *_: Any, **options: Any) -> NoReturn:
        """From the first weights, also where the program would resume."""
        from ..finder import find_in

        options.pop("resume_from_checkpoint", None)
        self._is_finding = True
        found = find_in(trainer, partial(train, **options), self._budget)
        self._is_finding = False
        self._record.note_training()
        if trainer.args.process_index == 0 and os.path.exists(self._record.path):
            self._record.note_answer(json.dumps(asdict(found)))
        elif trainer.args.process_index == 0:  # the command was given on another machine
            print(found, file=sys.stderr)
        trainer.accelerator.wait_for_everyone()
        sys.exit(0)


def _do_nothing(*_: Any, **__: Any) -> None:
    pass
