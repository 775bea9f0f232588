"""Brings AutoDrop's values to a Trainer's trackers and `log_history`, without upsetting its other callbacks."""

from collections.abc import Iterator
from contextlib import contextmanager
from heapq import merge
from typing import Any

from transformers import PrinterCallback, ProgressCallback, Trainer

from ..reporting.log import Log

_OWN_KEY = "autodrop/lr"
_CONTEXT = ("model", "processing_class", "optimizer", "lr_scheduler", "train_dataloader", "eval_dataloader")


class TrainerLog:
    """Callbacks take `log_history[-1]` for Trainer's last line, so ours join it only in saves and at the end."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._state = trainer, trainer.state  # the next `train()` makes a new state
        self._log = Log(speaks=trainer.args.process_index == 0)
        self._entries: list[dict[str, Any]] = []
        self._failed: list[Any] = []

    def take_out(self) -> None:
        history = self._state.log_history
        self._entries += [entry for entry in history if _OWN_KEY in entry]
        history[:] = [entry for entry in history if _OWN_KEY not in entry]

    def put_back(self) -> None:
        history = self._state.log_history
        history[:] = merge(self._entries, list(history), key=lambda entry: entry.get("step", 0))
        self._entries = []

    @contextmanager
    def whole(self) -> Iterator[None]:
        self.put_back()
        try:
            yield
        finally:
            self.take_out()

    def publish(self, values: dict[str, float]) -> None:
        """`trainer.log` would also print them, cancel this step's loss line, and flush the metrics of subclasses."""
        state = self._state
        logs = values if state.epoch is None else {**values, "epoch": state.epoch}
        self._entries.append(entry := {**logs, "step": state.global_step})
        place = len(state.log_history)
        state.log_history.append(entry)  # as in any call of `on_log`
        try:
            for callback in self._trainer.callback_handler.callbacks:
                if not isinstance(callback, ProgressCallback | PrinterCallback) and callback not in self._failed:
                    self._send(callback, dict(logs))
        finally:
            state.log_history[place:] = [other for other in state.log_history[place:] if other is not entry]

    def _send(self, callback: Any, logs: dict[str, Any]) -> None:
        trainer = self._trainer
        context = {name: getattr(trainer.callback_handler, name) for name in _CONTEXT}
        try:
            callback.on_log(trainer.args, self._state, trainer.control, logs=logs, **context)
        except (LookupError, TypeError, ValueError, AttributeError, AssertionError) as error:
            self._failed.append(callback)
            name = type(callback).__name__
            self._log.info(f"{name}.on_log cannot take AutoDrop's values ({error!r}), and will get no more of them.")
