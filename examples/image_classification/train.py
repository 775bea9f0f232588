"""Train a small ResNet with Trainer and AutoDrop. See docs/examples.md."""

import sys
from typing import Any

from arguments import parse_arguments
from data import DataError, Images, load_metric, load_splits
from modeling import build_model
from transformers import (
    EvalPrediction,
    Trainer,
    TrainerCallback,
    TrainerControl,
    TrainerState,
    TrainingArguments,
    default_data_collator,
    set_seed,
)

from autodrop import AutoDrop


class NewAugmentationEachEpoch(TrainerCallback):
    def __init__(self, images: Images) -> None:
        self.images = images

    def on_epoch_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self.images.set_epoch(int(state.epoch or 0))


def main() -> None:
    data_args, model_args, autodrop_config, args = parse_arguments()
    set_seed(args.seed)
    with args.main_process_first(desc="loading the data"):
        splits = load_splits(data_args, args.seed)
        metric = load_metric()

    def compute_metrics(prediction: EvalPrediction) -> dict[str, float]:
        return metric.compute(predictions=prediction.predictions.argmax(-1), references=prediction.label_ids)

    callbacks: list[TrainerCallback] = [NewAugmentationEachEpoch(splits.train)]
    if model_args.use_autodrop:
        callbacks.append(AutoDrop(autodrop_config))
    trainer = Trainer(
        build_model(model_args, splits.class_names),
        args,
        data_collator=default_data_collator,
        train_dataset=splits.train,
        eval_dataset=splits.eval,
        compute_metrics=compute_metrics,
        callbacks=callbacks,
    )

    if args.do_train:
        result = trainer.train(resume_from_checkpoint=args.resume_from_checkpoint)
        trainer.save_model()
        trainer.save_state()
        trainer.log_metrics("train", result.metrics)
        trainer.save_metrics("train", result.metrics)
    if args.do_eval:
        metrics = trainer.evaluate()
        trainer.log_metrics("eval", metrics)
        trainer.save_metrics("eval", metrics)


if __name__ == "__main__":
    try:
        main()
    except DataError as error:
        sys.exit(f"error: {error}")
