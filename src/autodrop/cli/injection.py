"""Adds AutoDrop to the Trainers of a program that knows nothing of it."""

from collections.abc import Callable
from types import ModuleType
from typing import Any
from weakref import WeakSet

import wrapt

from ..config import AutoDropConfig
from .record import Record


class Injection:
    def __init__(self, config: AutoDropConfig, record: Record, *, has_options: bool) -> None:
        self._config = config
        self._record = record
        self._has_options = has_options
        self._added: WeakSet[Any] = WeakSet()
        self.has_seen_a_trainer = False

    def start(self) -> None:
        # The program imports transformers in its own time: it may first set HF_HOME or CUDA_VISIBLE_DEVICES.
        wrapt.register_post_import_hook(self._wrap, "transformers.trainer")

    def _wrap(self, module: ModuleType) -> None:
        wrapt.wrap_function_wrapper(module, "Trainer.__init__", self._build_trainer)
        wrapt.wrap_function_wrapper(module, "CallbackHandler.add_callback", self._add_callback)
        wrapt.wrap_function_wrapper(module, "CallbackHandler.on_train_begin", self._begin_training)

    def _build_trainer(self, method: Callable[..., None], trainer: Any, args: Any, kwargs: Any) -> None:
        from ..callback import AutoDrop

        self.has_seen_a_trainer = True
        method(*args, **kwargs)
        if not any(map(_is_autodrop, trainer.callback_handler.callbacks)):
            self._added.add(callback := AutoDrop(self._config))
            trainer.add_callback(callback)

    def _add_callback(self, method: Callable[..., None], handler: Any, args: Any, kwargs: Any) -> None:
        """The program's own AutoDrop takes the place of ours."""
        if any(map(_is_autodrop, (*args, *kwargs.values()))):
            handler.callbacks[:] = [callback for callback in handler.callbacks if not self._is_ours(callback)]
        method(*args, **kwargs)

    def _begin_training(self, method: Callable[..., Any], handler: Any, args: Any, kwargs: Any) -> Any:
        callbacks = list(filter(_is_autodrop, handler.callbacks))
        if not callbacks:
            self._record.warning(
                "the program has taken AutoDrop out of this Trainer's callbacks, so it trains without it."
            )
        elif self._has_options and any(callback.config != self._config for callback in callbacks):
            self._record.warning(
                "this Trainer has an AutoDrop of its own, so the options of `autodrop run` have no effect."
            )
        if callbacks:
            self._record.note_training()
        return method(*args, **kwargs)

    def _is_ours(self, callback: Any) -> bool:
        return _is_autodrop(callback) and callback in self._added


def _is_autodrop(callback: Any) -> bool:
    from ..callback import AutoDrop

    return issubclass(callback if isinstance(callback, type) else type(callback), AutoDrop)
