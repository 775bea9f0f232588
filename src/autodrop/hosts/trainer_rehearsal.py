"""Trainer's own step, on the batches that its loop is about to get."""

from collections.abc import Callable, Iterator
from typing import Any

from transformers import Trainer, TrainerCallback
from transformers.trainer_utils import has_length

from ..rehearsal.batches import ReadAhead
from ..rehearsal.muting import is_rehearsing
from ..rehearsal.rehearsal import Stage
from ..run import Run
from . import trainer_internals as internals
from .trainer_state import passed_over

# Of Trainer's, which a subclass's step or a callback may call.
_MUTED = ("log", "evaluate", "save_model", "save_state", internals.CHECKPOINT_SAVER)
_STEP_EVENT = "on_pre_optimizer_step"


class TrainerRehearsal:
    def __init__(self, trainer: Trainer, run: Run) -> None:
        self._trainer = trainer
        self._run = run
        self._ahead: ReadAhead | None = None

    def get_batch_samples(
        self, method: Callable[..., Any], epoch_iterator: Iterator[Any], *args: Any, **kwargs: Any
    ) -> Any:
        if is_rehearsing():
            return method(epoch_iterator, *args, **kwargs)
        trainer = self._trainer
        if self._ahead is None and self._run.may_rehearse():
            accumulation = trainer.args.gradient_accumulation_steps
            wanted = self._run.rehearsal.steps * accumulation
            loader = internals.train_loader(trainer)
            self._ahead = ReadAhead(epoch_iterator, lambda: trainer.accelerator.gradient_state.active_dataloader)
            self._ahead.read(min(wanted, len(loader)) if has_length(loader) else wanted, accumulation, self._run.ranks)
        if self._ahead is not None and epoch_iterator is not self._ahead.source:
            self._ahead = None  # or it would keep the first epoch's workers alive
        return method(self._ahead or epoch_iterator, *args, **kwargs)

    def rehearse_if_due(self) -> None:
        """Call after `on_step_begin`: a model may need what a callback sets there, and `no_sync` is not open yet."""
        if self._run.rehearsal.is_due and self._ahead is not None:
            self._run.rehearse(stage_of(self._trainer, self._ahead))


def stage_of(trainer: Trainer, batches: ReadAhead) -> Stage:
    # Transformers' own only save and log there.
    callbacks = [
        callback
        for callback in trainer.callback_handler.callbacks
        if not internals.author_of(callback, _STEP_EVENT).startswith("transformers.")
    ]
    first_step = trainer.state.global_step
    return Stage(
        batches=batches,
        step=lambda step, of_the_step: _step(trainer, first_step + step, of_the_step, callbacks),
        holders=[trainer, *callbacks],
        passed_over=passed_over(trainer),
        muted=[(trainer.accelerator, "log"), *((trainer, name) for name in _MUTED)],
        shows_progress=not trainer.args.disable_tqdm,
    )


def _step(trainer: Trainer, global_step: int, batches: list[Any], callbacks: list[TrainerCallback]) -> Any:
    """What Trainer's loop does from one `on_step_begin` to the optimizer's step."""
    model = trainer.model_wrapped
    trainer.state.global_step = global_step
    samples, labels = trainer.get_batch_samples(iter(batches), len(batches), trainer.args.device)
    trainer.current_gradient_accumulation_steps = len(samples)
    loss: Any = 0.0
    for number, inputs in enumerate(samples, start=1):
        with internals.accumulating(trainer, is_last=number == len(samples)):
            loss = loss + trainer.training_step(model, inputs, labels)
    internals.clip_gradients(trainer)
    context = internals.callback_context(trainer)
    for callback in callbacks:
        getattr(callback, _STEP_EVENT)(trainer.args, trainer.state, trainer.control, **context)
    assert trainer.optimizer is not None
    with internals.mixing_plain_and_sharded_tensors(trainer):
        trainer.optimizer.step()
    model.zero_grad()
    return loss
