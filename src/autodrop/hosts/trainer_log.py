"""Brings AutoDrop's values to a Trainer's trackers and `log_history`, without upsetting its other callbacks."""

from collections.abc import Callable
from functools import partial
from heapq import merge
from typing import Any

from transformers import PrinterCallback, ProgressCallback, Trainer

from ..patches import Patch, Patches
from ..reporting import messages
from ..reporting.log import Log
from .trainer_internals import author_of, callback_context

_OWN_KEY = "autodrop/lr"
_SURPRISES = (LookupError, TypeError, ValueError, AttributeError, AssertionError)


class TrainerLog:
    """Callbacks take each call of `on_log`, and `log_history[-1]`, for a line of Trainer's.

    So only transformers' own trackers get a call for each measurement. Other callbacks find the latest values in
    Trainer's next line, and the entries join `log_history` only in its file and at the end.
    """

    def __init__(self, trainer: Trainer, log: Log) -> None:
        self._trainer = trainer
        self._state = trainer.state  # the next `train()` makes a new one
        self._log = log
        history = self._state.log_history
        self._entries = [entry for entry in history if _OWN_KEY in entry]
        history[:] = [entry for entry in history if _OWN_KEY not in entry]
        self._latest: dict[str, float] = {}
        self._failed: list[Any] = []

    def publish(self, values: dict[str, float]) -> None:
        """`trainer.log` would also print them, cancel this step's loss line, and flush the metrics of subclasses."""
        state = self._state
        logs = values if state.epoch is None else {**values, "epoch": state.epoch}
        self._entries.append({**logs, "step": state.global_step})
        self._latest = values
        trainer = self._trainer
        context = callback_context(trainer)
        for callback in trainer.callback_handler.callbacks:
            if author_of(callback, "on_log").startswith("transformers.integrations"):
                callback.on_log(trainer.args, state, trainer.control, logs=dict(logs), **context)

    def with_latest_values(self, call_on_log: Callable[[], Any]) -> Any:
        values, self._latest = self._latest, {}
        patches = Patches()
        try:
            for callback in self._trainer.callback_handler.callbacks if values else ():
                prints = isinstance(callback, ProgressCallback | PrinterCallback)
                if not (
                    prints or author_of(callback, "on_log").startswith("transformers.") or callback in self._failed
                ):
                    patches.add(callback, "on_log", partial(self._on_log, callback, values))
            return call_on_log()
        finally:
            patches.remove()

    def while_saving(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """The state is patched no longer than that, since callbacks may take all of its attributes for data."""
        patch = Patch(self._state, "save_to_json", self._save_whole)
        try:
            return method(*args, **kwargs)
        finally:
            patch.remove()

    def _save_whole(self, save_to_json: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        own, self._state.log_history = self._state.log_history, self._whole()
        try:
            return save_to_json(*args, **kwargs)
        finally:
            self._state.log_history = own

    def close(self) -> None:
        self._state.log_history[:] = self._whole()
        self._entries = []

    def _whole(self) -> list[dict[str, Any]]:
        """By step, but Trainer's last line stays the last."""
        history = self._state.log_history
        return [*merge(self._entries, history[:-1], key=lambda entry: entry.get("step", 0)), *history[-1:]]

    def _on_log(
        self, callback: Any, values: dict[str, float], on_log: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Any:
        logs = kwargs["logs"]  # shared by the callbacks, some of which add to it for those after them
        added = values.keys() - logs.keys()
        logs.update({name: values[name] for name in values if name in added})
        try:
            return on_log(*args, **kwargs)
        except _SURPRISES as error:  # as from a table with fixed columns
            self._failed.append(callback)
            messages.tell_of_a_spared_callback(self._log, type(callback).__name__, error)
        finally:
            for name in added:
                logs.pop(name, None)
        return on_log(*args, **kwargs)
