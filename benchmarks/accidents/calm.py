"""Counts the calm runs that AutoDrop's defaults touch or accuse. Each has a quirk of real data."""

import argparse
import random
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments

import autodrop

from ..regret.runs import prepare_process

FEATURES, CLASSES = 16, 4
Batch = dict[str, Tensor]


class Classifier(nn.Module):
    def __init__(self, *, has_batch_norm: bool) -> None:
        super().__init__()
        norm = nn.BatchNorm1d(32) if has_batch_norm else nn.Dropout(0.1)
        self.body = nn.Sequential(nn.Linear(FEATURES, 32), norm, nn.ReLU())
        self.head = nn.Linear(32, CLASSES + 1)
        self.penalty = 0.0

    def forward(self, x: Tensor, labels: Tensor) -> dict[str, Tensor]:
        features = self.body(x)
        loss = nn.functional.cross_entropy(self.head(features), labels)
        return {"loss": loss + self.penalty * features.square().mean()}


class Batches(torch.utils.data.IterableDataset):
    def __init__(self, batches: list[Batch]) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Batch]:
        return iter(self._batches)


class JoinsLate(TrainerCallback):
    def __init__(self, step: int) -> None:
        self._step = step

    def on_step_begin(self, args: Any, state: Any, control: Any, model: Classifier, **_: Any) -> None:
        model.penalty = 2.0 * (state.global_step >= self._step)


def _mask(batches: list[Batch]) -> None:
    for batch in batches:
        batch["labels"].fill_(-100)


def _mislabel(batch: Batch, rows: int) -> None:
    batch.update(x=3 * batch["x"][:rows], labels=(batch["labels"][:rows] + 1) % CLASSES)


def _add_noise(batches: list[Batch]) -> None:
    for batch in batches:
        batch["labels"][::2].random_(CLASSES)


def _swap_classes(batches: list[Batch]) -> None:
    for batch in batches:
        batch["labels"].add_(1).remainder_(CLASSES)


#: Each changes the batches or the model, from a batch in mid-run where it needs one, and may return a callback.
QUIRKS: dict[str, Callable[[list[Batch], Classifier, int], Any]] = {
    "none": lambda *_: None,
    "a masked last batch": lambda batches, *_: _mask(batches[-1:]),
    "masked batches in mid-run": lambda batches, _, at: _mask(batches[at : at + 3]),
    "a tiny, mislabelled last batch": lambda batches, *_: _mislabel(batches[-1], 2),
    "one row that is far out": lambda batches, _, at: batches[at]["x"][0].mul_(300),
    "noisier labels from mid-run": lambda batches, _, at: _add_noise(batches[at:]),
    "another task from mid-run": lambda batches, _, at: _swap_classes(batches[at:]),
    "a penalty that joins late": lambda _, __, at: JoinsLate(at),
    "a class that is banned by -inf": lambda _, model, __: model.head.bias.data[CLASSES].fill_(-torch.inf),
}


def findings_of(seed: int, quirk: str) -> list[str]:
    """The seed draws the recipe too."""
    draw = random.Random(seed)
    steps, size, accumulation = draw.randint(100, 400), draw.choice([4, 8, 32]), draw.choice([1, 1, 2])
    optim, rate = draw.choice([("adamw_torch", 1e-3), ("adamw_torch", 5e-3), ("adamw_torch", 2e-2), ("sgd", 0.2)])
    torch.manual_seed(seed)
    model, rule = Classifier(has_batch_norm=draw.random() < 0.3), torch.randn(FEATURES, CLASSES)
    batches = [{"x": x, "labels": (x @ rule).argmax(1)} for x in torch.randn(steps * accumulation, size, FEATURES)]
    made = QUIRKS[quirk](batches, model, draw.randint(20, steps - 5))
    callbacks = [callback := autodrop.AutoDrop(), *[made] * isinstance(made, TrainerCallback)]
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            max_steps=steps,
            learning_rate=rate,
            optim=optim,
            warmup_steps=draw.choice([0, steps // 10]),
            per_device_train_batch_size=1,
            gradient_accumulation_steps=accumulation,
            save_steps=draw.choice([37, 500]),
            seed=seed,
            report_to="none",
            disable_tqdm=True,
            use_cpu=True,
        )
        trainer = Trainer(model, arguments, lambda rows: rows[0], Batches(batches), callbacks=callbacks)
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    events = [record["event"] for record in callback.history]
    return [event for event in events if event in ("blow-up", "recovery")] + ["no ramp"] * ("drop" not in events)


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accidents.calm", description=__doc__)
    parser.add_argument("--runs", type=int, default=504)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args(words)
    prepare_process()
    runs, touched = Counter(), Counter()
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.runs):
        quirk = list(QUIRKS)[seed % len(QUIRKS)]
        runs[quirk] += 1
        if findings := findings_of(seed, quirk):
            touched[quirk] += 1
            print(f"seed {seed}, {quirk}: {', '.join(findings)}", flush=True)
    for quirk, count in runs.items():
        print(f"{quirk}: {touched[quirk]} of {count} runs")


if __name__ == "__main__":
    main()
