"""One run of a real Trainer, under its defaults. A change to this function discards every result that it made."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments

from ..training import Training


@contextmanager
def trainer_for(
    training: Training, *callbacks: TrainerCallback, optimizers: tuple[Any, Any] = (None, None), **settings: Any
) -> Iterator[Trainer]:
    """Its output folder lasts as long as the block. `settings` are fields of `TrainingArguments`."""
    task, examples = training.task, training.data.examples()
    with tempfile.TemporaryDirectory() as folder:
        usual = {
            "learning_rate": training.rate or 0.0,
            "num_train_epochs": task.steps * task.batch_size / len(examples),
            "per_device_train_batch_size": task.batch_size,
            "weight_decay": task.weight_decay,
            "seed": torch.initial_seed(),  # the run's own, which `Training` has set
        }
        quiet = {"save_strategy": "no", "report_to": "none", "disable_tqdm": True, "use_cpu": True}
        trainer = Trainer(
            training.model.model,
            TrainingArguments(folder, **{**usual, **quiet, **settings}),
            train_dataset=examples,
            callbacks=list(callbacks),
            optimizers=optimizers,
        )
        trainer.remove_callback(PrinterCallback)
        yield trainer
