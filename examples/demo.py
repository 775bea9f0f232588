"""Train on scikit-learn's digits with linear decay and with AutoDrop: at three rates, and with an accident."""

import argparse
import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from tqdm.auto import tqdm
from transformers import EvalPrediction, PrinterCallback, Trainer, TrainerCallback, TrainingArguments, set_seed

from autodrop import AutoDrop, find_lr, summarize

STEPS, HELD_OUT = 1000, 600
GOOD_RATE = 0.03  # linear decay's best of 0.003, 0.01, 0.03, 0.1 and 0.3
OPTIONS = {"find_lr": True}
Log = list[dict[str, float]]


@dataclass(frozen=True)
class Case:
    title: str
    rate: float
    nan_step: int | None = None


CASES = {
    "good": Case("a good rate", GOOD_RATE),
    "high": Case("30 times too high", 30 * GOOD_RATE),
    "low": Case("100 times too low", GOOD_RATE / 100),
    "accident": Case("a NaN at step 500", GOOD_RATE, nan_step=500),
}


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


class Accident(TrainerCallback):
    """One value of one gradient is NaN, as a faulty kernel might leave it."""

    def __init__(self, step: int | None) -> None:
        self.step = step

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, model: nn.Module, **_: Any) -> None:
        if state.global_step + 1 == self.step:
            next(model.parameters()).grad[0, 0] = math.nan


def digits() -> list[dict[str, Tensor]]:
    pixels, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels)).tolist()
    return [{"pixels": torch.tensor(pixels[i] / 16).float(), "labels": torch.tensor(labels[i])} for i in order]


def error_rate(prediction: EvalPrediction) -> dict[str, float]:
    return {"error": float((prediction.predictions.argmax(-1) != prediction.label_ids).mean())}


def make_trainer(folder: Path, case: Case, callbacks: list[TrainerCallback]) -> Trainer:
    set_seed(0)
    rows = digits()
    args = TrainingArguments(
        str(folder),
        max_steps=STEPS,
        warmup_steps=STEPS // 10,
        learning_rate=case.rate,
        weight_decay=0.1,
        per_device_train_batch_size=32,
        per_device_eval_batch_size=HELD_OUT,
        logging_steps=4,
        eval_strategy="steps",
        eval_steps=20,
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
        callbacks=[*callbacks, Accident(case.nan_step)],
    )
    trainer.remove_callback(PrinterCallback)
    return trainer


def train(folder: Path, case: Case, callbacks: list[TrainerCallback]) -> Log:
    trainer = make_trainer(folder, case, callbacks)
    trainer.train()
    trainer.save_state()
    return trainer.state.log_history


def curve(log: Log, key: str) -> tuple[list[float], list[float]]:
    entries = [entry for entry in log if key in entry]
    return [entry["step"] for entry in entries], [entry[key] or math.nan for entry in entries]


def draw(logs: dict[str, dict[str, Log]], names: list[str], path: Path) -> None:
    figure = Figure(figsize=(9, 0.5 + 2.4 * len(names)), dpi=100, layout="constrained")
    for name, (rate, loss) in zip(names, figure.subplots(len(names), 2, sharex=True, squeeze=False), strict=True):
        for (schedule, log), color in zip(logs[name].items(), ("C1", "C0"), strict=True):
            rate.plot(*curve(log, "learning_rate"), color=color, label=schedule)
            loss.plot(*curve(log, "eval_loss"), color=color)
        best = curve(logs["good"]["linear decay"], "eval_loss")[1][-1]
        loss.axhline(best, color="0.4", linestyle=":", label="where linear decay ends at its best rate")
        rate.set(yscale="log", ylim=(2e-5, 2), ylabel="learning rate", title=f"{CASES[name].title}: the rate")
        loss.set(yscale="log", ylim=(0.04, 8), ylabel="held-out loss", title=f"{CASES[name].title}: the loss")
    for panel in (rate, loss):
        panel.set_xlabel("step")
    figure.legend(handles=[*rate.lines, loss.lines[-1]], loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path)


def result(log: Log) -> str:
    last = next(entry for entry in reversed(log) if "eval_loss" in entry)
    return f"{last['eval_loss']:.3f} ({last['eval_error']:.1%})" if math.isfinite(last["eval_loss"]) else "NaN"


def what_it_did(folder: Path) -> str:
    summary = summarize(folder)
    has_gone_back = any(record["event"] == "recovery" for record in summary["decisions"])
    return f"used {summary['found_lr']:.2g}" + ", went back" * has_gone_back


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output_dir", type=Path, default=Path("runs/demo"))
    output_dir = parser.parse_args().output_dir
    logging.getLogger("autodrop").setLevel(logging.ERROR)  # `autodrop show` has all that it would say

    print(f"Loss (and error) on {HELD_OUT} held-out digits, after {STEPS} steps with a 10% warm-up.")
    print(f"AutoDrop has {' and '.join(f'{option}={value}' for option, value in OPTIONS.items())}.\n")
    print(f"{'':<19}{'given':<8}{'linear decay':<16}AutoDrop", flush=True)
    logs = {}
    for name, case in CASES.items():
        # The folder itself is a run, so that `autodrop show runs/demo` has something to say.
        ours = output_dir if name == "high" else output_dir / f"autodrop-{name}"
        with tqdm(total=2 * STEPS, leave=False, disable=None) as bar:
            linear = train(output_dir / f"linear-{name}", case, [ProgressBar(bar)])
            autodrop = train(ours, case, [AutoDrop(**OPTIONS), ProgressBar(bar)])
        logs[name] = {"linear decay": linear, "AutoDrop": autodrop}
        print(
            f"{case.title:<19}{case.rate:<8.2g}{result(linear):<16}{result(autodrop):<14}{what_it_did(ours)}",
            flush=True,
        )

    print("\nAutoDrop's verdict on the rate that was too high:", *summarize(output_dir)["verdict"], sep="\n  ")
    found = find_lr(make_trainer(output_dir, CASES["low"], []))
    print(
        "\nWhat find_lr answers without training, from the rate that was too low:", *str(found).splitlines(), sep="\n  "
    )
    found.plot(output_dir / "found.png")
    draw(logs, ["high"], output_dir / "too_high.png")
    draw(logs, list(CASES), output_dir / "autodrop.png")
    print(f"\nPlots: {output_dir / 'autodrop.png'} and {output_dir / 'found.png'}")


if __name__ == "__main__":
    main()
