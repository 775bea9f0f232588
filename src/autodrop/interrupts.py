"""Puts off the handlers of signals, so that none raises, or saves a model, while weights are half written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGALRM", "SIGUSR1", "SIGUSR2")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


@contextmanager
def signals_deferred(*, but: int | None = None) -> Iterator[None]:
    """A signal with no handler in Python still ends the process at once."""
    if threading.current_thread() is not threading.main_thread():  # the only one that runs handlers
        yield
        return
    with ExitStack() as handlers_to_run, ExitStack() as handlers_to_restore:
        for number in _SIGNALS:
            if number != but and callable(handler := signal.getsignal(number)):

                def note(*arguments: Any, handler: Any = handler) -> None:
                    handlers_to_run.callback(handler, *arguments)

                handlers_to_restore.callback(signal.signal, number, handler)
                signal.signal(number, note)
        yield
