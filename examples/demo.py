"""Train on scikit-learn's digits with linear decay and with AutoDrop, at a good rate and at ten times that."""

import argparse
import logging
from pathlib import Path
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from tqdm.auto import tqdm
from transformers import EvalPrediction, PrinterCallback, Trainer, TrainerCallback, TrainingArguments, set_seed

from autodrop import AutoDrop, plot

STEPS, HELD_OUT = 1500, 600
RATES = {"good": 0.03, "high": 0.3}  # the first is linear decay's best of 0.003, 0.01, 0.03, 0.1 and 0.3
SCHEDULES = {"linear": "linear decay", "autodrop": "AutoDrop"}


class Classifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Dropout(0.15), nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))

    def forward(self, pixels: Tensor, labels: Tensor) -> dict[str, Tensor]:
        logits = self.layers(pixels)
        return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}


class ProgressBar(TrainerCallback):
    """Trainer's own bar would print every logged dictionary."""

    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.bar.update()


def digits() -> list[dict[str, Tensor]]:
    pixels, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels)).tolist()
    return [{"pixels": torch.tensor(pixels[i] / 16).float(), "labels": torch.tensor(labels[i])} for i in order]


def error_rate(prediction: EvalPrediction) -> dict[str, float]:
    return {"error": float((prediction.predictions.argmax(-1) != prediction.label_ids).mean())}


def train(folder: Path, rate: float, *, with_autodrop: bool) -> dict[str, float]:
    set_seed(0)
    rows = digits()
    args = TrainingArguments(
        str(folder),
        max_steps=STEPS,
        learning_rate=rate,
        weight_decay=0.1,
        per_device_train_batch_size=32,
        per_device_eval_batch_size=HELD_OUT,
        logging_steps=50,
        eval_strategy="steps",
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
        use_cpu=True,
    )
    trainer = Trainer(
        Classifier(),
        args,
        train_dataset=rows[HELD_OUT:],
        eval_dataset=rows[:HELD_OUT],
        compute_metrics=error_rate,
        callbacks=[AutoDrop] if with_autodrop else [],
    )
    trainer.remove_callback(PrinterCallback)
    with tqdm(total=STEPS, leave=False, disable=None) as bar:
        trainer.add_callback(ProgressBar(bar))
        trainer.train()
    trainer.save_state()
    return trainer.evaluate()


def is_news(record: logging.LogRecord) -> bool:
    """Leaves out the lines that both of AutoDrop's runs share, so that all fits on one screen."""
    return not any(words in record.getMessage() for words in ("taking over", "Averaging up to"))


def main() -> None:
    logging.getLogger("autodrop").addFilter(is_news)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output_dir", type=Path, default=Path("runs/demo"))
    output_dir = parser.parse_args().output_dir

    folders, table = {}, [[f"loss (error) on {HELD_OUT} held-out digits", *SCHEDULES.values()]]
    for kind, rate in RATES.items():
        table.append([f"a good rate, {rate:g}" if kind == "good" else f"ten times that, {rate:g}"])
        for schedule, title in SCHEDULES.items():
            label, name = f"{title} at {rate:g}", f"{schedule}-{kind}"
            # The folder itself is a run, so that `autodrop show runs/demo` has something to say.
            folders[label] = output_dir if name == "autodrop-good" else output_dir / name
            print(f"Run {len(folders)} of {len(RATES) * len(SCHEDULES)}: {label}", flush=True)
            scores = train(folders[label], rate, with_autodrop=schedule == "autodrop")
            table[-1].append(f"{scores['eval_loss']:.3f} ({scores['eval_error']:.1%})")

    print("", *(f"{row[0]:<40}{row[1]:<16}{row[2]}" for row in table), sep="\n")
    plot(*folders.values(), labels=list(folders), metric="loss", output=output_dir / "autodrop.png")
    print(f"\nPlot: {output_dir / 'autodrop.png'}")


if __name__ == "__main__":
    main()
