"""Fine-tune an image model from the Hub on a part of CIFAR-10. AutoDrop finds the rate. See examples/README.md."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from transformers import (
    AutoImageProcessor,
    AutoModelForImageClassification,
    EvalPrediction,
    HfArgumentParser,
    Trainer,
    TrainingArguments,
    set_seed,
)

from autodrop import AutoDrop, AutoDropConfig, summarize

sys.path.insert(0, str(Path(__file__).with_name("image_classification")))  # to read data sets as that example does

from classifier.data.images import decode
from classifier.data.splits import load_rows
from classifier.failures import exit_on_known_errors
from classifier.flags.arguments import DataArguments

DEFAULTS = {
    "output_dir": "runs/finetune_image",
    "learning_rate": 2e-5,  # the usual guess for a whole transformer
    "warmup_steps": 10,
    "num_train_epochs": 1,
    "per_device_train_batch_size": 16,
    "per_device_eval_batch_size": 50,
    "logging_steps": 5,
    "save_strategy": "no",
    "remove_unused_columns": False,  # the collator needs the images
}


@dataclass
class Task:
    model_name_or_path: str = "facebook/dinov2-small"
    dataset_name: str = "uoft-cs/cifar10"  # or a folder of images or of parquet files
    class_folder: str | None = field(default=None, metadata={"choices": ["outer", "inner"]})
    image_size: int = 84  # six patches a side, which a CPU can afford
    max_train_samples: int = 2000
    max_eval_samples: int = 500


def accuracy(prediction: EvalPrediction) -> dict[str, float]:
    return {"accuracy": float((prediction.predictions.argmax(-1) == prediction.label_ids).mean())}


def main() -> None:
    parser = HfArgumentParser((Task, AutoDropConfig, TrainingArguments))
    parser.set_defaults(**DEFAULTS)
    parser.set_defaults(find_lr=parser.parse_known_args()[0].policy == "auto")  # the other policies do not rehearse
    task, config, args = parser.parse_args_into_dataclasses()
    set_seed(args.seed)

    source = DataArguments(task.dataset_name, class_folder=task.class_folder)
    with args.main_process_first(desc="loading the data"):
        data = load_rows(source, args.seed, evaluate_on=("test", "validation"))
    if args.process_index == 0:
        print(data.summary)
    train, evaluation = (rows.shuffle(args.seed, keep_in_memory=True) for rows in (data.train, data.eval))
    names = data.class_names
    processor = AutoImageProcessor.from_pretrained(
        task.model_name_or_path,
        size={"shortest_edge": task.image_size},
        crop_size={"height": task.image_size, "width": task.image_size},
    )
    model = AutoModelForImageClassification.from_pretrained(
        task.model_name_or_path,
        id2label=dict(enumerate(names)),
        label2id={name: index for index, name in enumerate(names)},
        ignore_mismatched_sizes=True,  # a new head
    )
    # Transformers' ResNet ignores the count that Trainer would pass, and so misses the division by accumulation steps.
    model.accepts_loss_kwargs = False

    def collate(rows: list[dict[str, Any]]) -> dict[str, torch.Tensor]:
        inputs = processor([decode(row["image"], row["row"]) for row in rows], return_tensors="pt")
        return {**inputs, "labels": torch.tensor([data.class_ids[row["label"]] for row in rows])}

    trainer = Trainer(
        model,
        args,
        data_collator=collate,
        train_dataset=train.take(min(task.max_train_samples, len(train))),
        eval_dataset=evaluation.take(min(task.max_eval_samples, len(evaluation))),
        processing_class=processor,
        compute_metrics=accuracy,
        callbacks=[AutoDrop(config)],
    )
    trainer.train(resume_from_checkpoint=args.resume_from_checkpoint)
    trainer.save_model()
    trainer.save_metrics("eval", trainer.evaluate())
    trainer.save_state()
    if args.should_save:
        print("AutoDrop's verdict:", *summarize(args.output_dir)["verdict"] or (), sep="\n  ")


if __name__ == "__main__":
    with exit_on_known_errors():
        main()
