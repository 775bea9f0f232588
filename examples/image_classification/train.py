"""Train a ResNet with Trainer and AutoDrop. See examples/README.md."""

from pathlib import Path
from typing import Any

from classifier.data.batches import uneven_shares
from classifier.data.images import Seeded
from classifier.data.splits import load_for
from classifier.failures import exit_on_known_errors
from classifier.flags.arguments import parse_arguments, parts_of_a_step
from classifier.model.building import build_model
from classifier.model.publishing import save_companions
from classifier.training.fast_trainer import FastTrainer
from classifier.training.metrics import load_metric, score
from classifier.training.recipe_trainer import RecipeTrainer
from transformers import (
    TrainerCallback,
    TrainerControl,
    TrainerState,
    TrainingArguments,
    default_data_collator,
    set_seed,
)

from autodrop import AutoDrop


class NewAugmentationEachEpoch(TrainerCallback):
    def __init__(self, images: Seeded) -> None:
        self.images = images

    def on_epoch_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self.images.set_epoch(int(state.epoch or 0))


def main() -> None:
    data_args, model_args, autodrop_config, args = parse_arguments()
    set_seed(args.seed)
    shares = uneven_shares(model_args.global_batch_size, parts_of_a_step(args, spans_local_gpus=True))
    with args.main_process_first(desc="loading the data"):
        splits = load_for(data_args, args, shares)
        metric = load_metric()

    trainer = (FastTrainer if model_args.fast else RecipeTrainer)(
        data_args,
        model_args,
        autodrop_config.factor,
        shares,
        model=build_model(model_args, splits.class_names),
        args=args,
        data_collator=default_data_collator,
        train_dataset=splits.train,
        eval_dataset=splits.eval,
        compute_metrics=lambda prediction: score(metric, prediction.predictions, prediction.label_ids),
    )
    trainer.add_callback(NewAugmentationEachEpoch(trainer.train_dataset))
    if model_args.use_autodrop:
        trainer.add_callback(AutoDrop(autodrop_config))

    if args.should_save and (args.do_train or args.push_to_hub):
        save_companions(Path(args.output_dir), trainer.model.config, data_args)
    if args.do_train:
        result = trainer.train(resume_from_checkpoint=args.resume_from_checkpoint)
        trainer.save_state()
        trainer.save_model()
        trainer.log_metrics("train", result.metrics)
        trainer.save_metrics("train", result.metrics)
    if args.do_eval:
        metrics = trainer.evaluate()
        trainer.log_metrics("eval", metrics)
        trainer.save_metrics("eval", metrics)
    if args.push_to_hub:
        trainer.push_to_hub(revision=args.hub_revision)


if __name__ == "__main__":
    with exit_on_known_errors():
        main()
