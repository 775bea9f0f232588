"""Train on scikit-learn's digits with a bare AutoDrop, and plot the run."""

import argparse
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from transformers import EvalPrediction, Trainer, TrainingArguments, set_seed

from autodrop import AutoDrop, plot


class Classifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Dropout(0.15), nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))

    def forward(self, pixels: Tensor, labels: Tensor) -> dict[str, Tensor]:
        logits = self.layers(pixels)
        return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}


def digits() -> list[dict[str, Tensor]]:
    pixels, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels)).tolist()
    return [{"pixels": torch.tensor(pixels[i] / 16).float(), "labels": torch.tensor(labels[i])} for i in order]


def error_rate(prediction: EvalPrediction) -> dict[str, float]:
    return {"error": float((prediction.predictions.argmax(-1) != prediction.label_ids).mean())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output_dir", type=Path, default=Path("runs/demo"))
    output_dir = parser.parse_args().output_dir

    set_seed(0)
    rows = digits()
    args = TrainingArguments(
        str(output_dir),
        max_steps=3000,
        learning_rate=1e-2,
        weight_decay=0.1,
        per_device_train_batch_size=32,
        logging_steps=100,
        eval_strategy="steps",
        save_strategy="no",
        report_to="none",
        use_cpu=True,
    )
    trainer = Trainer(
        Classifier(),
        args,
        train_dataset=rows[300:],
        eval_dataset=rows[:300],
        compute_metrics=error_rate,
        callbacks=[AutoDrop],
    )
    trainer.train()
    trainer.save_state()

    print(f"Error on 300 held-out digits: {trainer.evaluate()['eval_error']:.1%}")
    plot(output_dir, output=output_dir / "autodrop.png")
    print(f"Plot: {output_dir / 'autodrop.png'}")


if __name__ == "__main__":
    main()
