"""Fine-tune an image model from the Hub on a part of CIFAR-10. See docs/examples.md."""

from dataclasses import dataclass
from typing import Any

import torch
from datasets import load_dataset
from transformers import (
    AutoImageProcessor,
    AutoModelForImageClassification,
    EvalPrediction,
    HfArgumentParser,
    Trainer,
    TrainingArguments,
    set_seed,
)

from autodrop import AutoDrop, AutoDropConfig

DEFAULTS = {
    "output_dir": "runs/finetune_image",
    "learning_rate": 2e-5,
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
    dataset_name: str = "uoft-cs/cifar10"  # or any with the splits train and test, and the columns img and label
    image_size: int = 84  # six patches a side, which a CPU can afford
    max_train_samples: int = 2000
    max_eval_samples: int = 500


def accuracy(prediction: EvalPrediction) -> dict[str, float]:
    return {"accuracy": float((prediction.predictions.argmax(-1) == prediction.label_ids).mean())}


def main() -> None:
    parser = HfArgumentParser((Task, AutoDropConfig, TrainingArguments))
    parser.set_defaults(**DEFAULTS)
    task, config, args = parser.parse_args_into_dataclasses()
    set_seed(args.seed)

    data = load_dataset(task.dataset_name).shuffle(args.seed, keep_in_memory=True)
    names = data["train"].features["label"].names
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
        inputs = processor([row["img"].convert("RGB") for row in rows], return_tensors="pt")
        return {**inputs, "labels": torch.tensor([row["label"] for row in rows])}

    trainer = Trainer(
        model,
        args,
        data_collator=collate,
        train_dataset=data["train"].take(min(task.max_train_samples, len(data["train"]))),
        eval_dataset=data["test"].take(min(task.max_eval_samples, len(data["test"]))),
        processing_class=processor,
        compute_metrics=accuracy,
        callbacks=[AutoDrop(config)],
    )
    trainer.train(resume_from_checkpoint=args.resume_from_checkpoint)
    trainer.save_model()
    trainer.save_metrics("eval", trainer.evaluate())
    trainer.save_state()


if __name__ == "__main__":
    main()
