"""Adds AutoDrop to the Trainers of a program that knows nothing of it, and tells the user where that fails."""

import atexit
import mmap
import os
import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any
from weakref import WeakSet

import wrapt

from ..config import AutoDropConfig

_STARTS_A_PROCESS = frozenset({"subprocess.Popen", "os.exec", "os.posix_spawn", "os.system"})
_LAUNCHER = re.compile(r"(?:^|[\s/\\])(torchrun|torch\.distributed\.(?:run|launch)|accelerate launch|deepspeed)(?=\s)")
_REMEDY = (
    "AutoDrop does not reach processes that the program starts itself. Put the launcher first, as in "
    "`torchrun -m autodrop run SCRIPT.py` or `accelerate launch -m autodrop run SCRIPT.py`."
)


class Injection:
    def __init__(self, config: AutoDropConfig, *, has_options: bool) -> None:
        self._config, self._has_options = config, has_options
        self._added: WeakSet[Any] = WeakSet()
        self._has_trained = mmap.mmap(-1, 1)  # one byte that forks share
        self._warned: set[str] = set()

    def start(self) -> None:
        # The program imports transformers in its own time: it may first set HF_HOME or CUDA_VISIBLE_DEVICES.
        wrapt.register_post_import_hook(self._wrap, "transformers.trainer")
        sys.addaudithook(self._warn_of_a_launcher)
        atexit.register(self._warn_if_unused)

    def _wrap(self, module: ModuleType) -> None:
        wrapt.wrap_function_wrapper(module, "Trainer.__init__", self._build_trainer)
        wrapt.wrap_function_wrapper(module, "CallbackHandler.add_callback", self._add_callback)
        wrapt.wrap_function_wrapper(module, "CallbackHandler.on_train_begin", self._begin_training)

    def _build_trainer(self, method: Callable[..., None], trainer: Any, args: Any, kwargs: Any) -> None:
        from ..callback import AutoDrop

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
            self._warn("the program has taken AutoDrop out of this Trainer's callbacks, so it trains without it.")
        elif self._has_options and any(callback.config != self._config for callback in callbacks):
            self._warn("this Trainer has an AutoDrop of its own, so the options of `autodrop run` have no effect.")
        self._has_trained[0] |= bool(callbacks)
        return method(*args, **kwargs)

    def _is_ours(self, callback: Any) -> bool:
        return _is_autodrop(callback) and callback in self._added

    def _warn_of_a_launcher(self, event: str, details: tuple[Any, ...]) -> None:
        """At the exit would be days too late."""
        if event in _STARTS_A_PROCESS:
            command = details[0] if event == "os.system" else details[1]
            words = command if isinstance(command, list | tuple) else [command]
            line = " ".join(os.fsdecode(word) if isinstance(word, bytes) else str(word) for word in words)
            if (launcher := _LAUNCHER.search(line)) and "autodrop run" not in line:
                self._warn(f"the program starts `{launcher[1]}`. {_REMEDY}")

    def _warn_if_unused(self) -> None:
        if not self._has_trained[0]:
            self._warn(f"the program has ended, and no Trainer in it trained with AutoDrop. {_REMEDY}")

    def _warn(self, message: str) -> None:
        """Not through logging, which is the program's to set up or to silence."""
        if message not in self._warned and os.environ.get("RANK", "0") == "0":
            self._warned.add(message)
            print(f"autodrop: warning: {message}", file=sys.stderr, flush=True)


def _is_autodrop(callback: Any) -> bool:
    from ..callback import AutoDrop

    return issubclass(callback if isinstance(callback, type) else type(callback), AutoDrop)
