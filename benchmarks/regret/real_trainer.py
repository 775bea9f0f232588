"""A fine-tune as a user would write it: the whole of MiniLM on SST-2, under Trainer's defaults."""

import math
import tempfile
from pathlib import Path

import datasets
import transformers
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import autodrop

from .pretrained import ENCODER

SENTENCES = 1600


def callbacks(method: str, rate: float) -> list[transformers.TrainerCallback]:
    if method == "linear":
        return []
    return [autodrop.AutoDrop(find_lr=method == "autodrop-find-lr")]


def fine_tune(method: str, rate: float, seed: int, folder: Path | None) -> dict[str, dict[str, float | None]]:
    """The loss on each split but the training one. It is `None` if the run diverged."""
    tokenizer = AutoTokenizer.from_pretrained(ENCODER)
    data = datasets.load_dataset(str(folder / "sst2") if folder else "SetFit/sst2")
    column = "sentence" if "sentence" in data["train"].column_names else "text"
    data["train"] = data["train"].shuffle(seed=0, keep_in_memory=True).take(min(SENTENCES, len(data["train"])))
    splits = {name: [{**tokenizer(row[column]), "label": row["label"]} for row in rows] for name, rows in data.items()}

    transformers.set_seed(seed)
    with tempfile.TemporaryDirectory() as output:
        trainer = transformers.Trainer(
            model=AutoModelForSequenceClassification.from_pretrained(ENCODER, num_labels=2),
            args=transformers.TrainingArguments(
                output, learning_rate=rate, seed=seed, save_strategy="no", report_to="none", disable_tqdm=True
            ),
            train_dataset=splits["train"],
            processing_class=tokenizer,
            callbacks=callbacks(method, rate),
        )
        trainer.train()
        losses = {name: trainer.evaluate(splits[name])["eval_loss"] for name in ("validation", "test")}
    return {name: {"loss": round(loss, 5) if math.isfinite(loss) else None} for name, loss in losses.items()}
