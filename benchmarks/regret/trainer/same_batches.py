"""Runs a plain loop's task through a real Trainer, with the loop's batches and dropout, so that the two stay paired."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments

from ..training import Training


class WithLoss(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, inputs: Tensor, labels: Tensor) -> dict[str, Tensor]:
        return {"loss": functional.cross_entropy(self.model(inputs).flatten(0, -2), labels.flatten())}


class LoopBatches(torch.utils.data.Dataset, TrainerCallback):
    """Each row is a whole batch."""

    def __init__(self, training: Training) -> None:
        self._length = min(steps_per_epoch(training), training.task.steps)
        self._batches = list(islice(training.batches, training.task.steps))
        self._first = 0
        self._random_state = torch.get_rng_state()  # Trainer seeds the generator, and each epoch's loader draws from it

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        inputs, labels = self._batches[(self._first + index) % len(self._batches)]
        return {"inputs": inputs, "labels": labels}

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._first = state.global_step

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        torch.set_rng_state(self._random_state)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._random_state = torch.get_rng_state()


def steps_per_epoch(training: Training) -> int:
    rows = training.data.splits["train"]
    count = len(rows) // training.data.context if isinstance(rows, Tensor) else len(rows[1])
    return count // training.task.batch_size


@contextmanager
def trainer_with_the_loops_batches(
    training: Training, *callbacks: TrainerCallback, **settings: Any
) -> Iterator[Trainer]:
    task, batches = training.task, LoopBatches(training)
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            learning_rate=training.rate,
            max_steps=task.steps,
            weight_decay=task.weight_decay,
            max_grad_norm=float(task.clips),
            per_device_train_batch_size=1,
            train_sampling_strategy="sequential",
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
            use_cpu=True,
            **settings,
        )
        trainer = Trainer(
            WithLoss(training.model),
            arguments,
            itemgetter(0),
            batches,
            callbacks=[*callbacks, batches],
            optimizers=(training.usual_optimizer() if task.uses_sgd else None, None),
        )
        trainer.remove_callback(PrinterCallback)
        yield trainer
