"""The command line of both scripts."""

import argparse
import math
import sys
from dataclasses import dataclass, field
from typing import Any

from transformers import HfArgumentParser, TrainingArguments

from autodrop import AutoDropConfig

from .fast import check_fast_mode, fast_defaults
from .flags_file import command_line
from .recipes import RECIPES, SCHEDULES, recipe_defaults

DEFAULTS = {"do_train": True, "do_eval": True, "learning_rate": 5e-3, "per_device_train_batch_size": 128}


def option(default: Any, description: str, choices: Any = None) -> Any:
    return field(default=default, metadata={"help": description, **({"choices": list(choices)} if choices else {})})


@dataclass
class DataArguments:
    dataset_name: str = option("uoft-cs/cifar10", "A name on the Hub, a folder of parquet files or an image folder.")
    dataset_config_name: str | None = option(None, "The configuration of a data set on the Hub.")
    image_column_name: str | None = option(None, "By default, the one column that holds images.")
    label_column_name: str | None = option(None, "By default 'label', 'labels', 'fine_label' or the one class column.")
    class_folder: str | None = option(None, "Which of two levels of folders holds the classes.", ("outer", "inner"))
    train_val_split: float = option(0.1, "The share held out when there is no validation or test split.")
    image_size: int = option(32, "Images are scaled and cropped to a square of this side.")
    max_train_samples: int | None = option(None, "Train on a random part of this size.")
    max_eval_samples: int | None = option(None, "Evaluate on a random part of this size.")
    augmentation: str = option("cifar", "Whose crops and channel statistics to use.", ("cifar", "imagenet"))
    streaming: bool = option(False, "Read the data as it is needed, without a local copy.")

    def __post_init__(self) -> None:
        require("train_val_split", self.train_val_split, 0 < self.train_val_split < 1, "in (0, 1)")
        for name in ("image_size", "max_train_samples", "max_eval_samples"):
            value = getattr(self, name)
            require(name, value, value is None or value >= 1, "at least 1")


@dataclass
class ModelArguments:
    """The model, and those parts of its training that `TrainingArguments` has no flag for."""

    width: int = option(16, "Channels of the ResNet's first stage. Each later stage doubles them.")
    blocks: list[int] = field(
        default_factory=lambda: [1],
        metadata={"help": "Residual blocks in each stage. A single number stands for three stages."},
    )
    model_name_or_path: str | None = option(None, "A folder that an earlier run saved, in place of a new model.")
    use_autodrop: bool = option(True, "If false, train with --lr_scheduler_type or --drop_epochs alone.")
    recipe: str | None = option(None, "One of the paper's runs. Any other flag overrides it.", RECIPES)
    schedule: str | None = option(None, "The recipe's step baseline, or a policy of AutoDrop.", SCHEDULES)
    fast: bool = option(False, "Keep the images on one GPU, and replay a compiled step there. For train.py.")
    architecture: str = option("resnet", "The kind of network.", ("resnet", "wide_resnet", "imagenet_resnet"))
    stem_stride: int = option(1, "Stride of the first convolution of 'resnet' and 'wide_resnet'. More is faster.")
    global_batch_size: int | None = option(None, "Images in an optimizer step, on any number of devices.")
    momentum: float = option(0.0, "Momentum of --optim sgd.")
    nesterov: bool = option(False, "Make that momentum Nesterov's.")
    decay_all_parameters: bool = option(False, "Apply --weight_decay to biases and normalization layers too.")
    drop_epochs: list[float] = field(
        default_factory=list,
        metadata={"help": "A step schedule: the rate is multiplied by --factor after these epochs."},
    )

    def __post_init__(self) -> None:
        blocks = [self.blocks] if isinstance(self.blocks, int) else self.blocks
        self.blocks = blocks * 3 if len(blocks) == 1 else blocks
        require("blocks", min(blocks), min(blocks) >= 1, "at least 1")
        for name in ("width", "stem_stride", "global_batch_size"):
            value = getattr(self, name)
            require(name, value, value is None or value >= 1, "at least 1")
        require("momentum", self.momentum, 0 <= self.momentum < 1, "in [0, 1)")
        for epoch in self.drop_epochs:
            require("drop_epochs", epoch, epoch > 0, "above 0")


def require(name: str, value: object, holds: bool, allowed: str) -> None:
    if not holds:
        raise ValueError(f"--{name} {value} is not allowed: it must be {allowed}.")


def given_options(parser: HfArgumentParser, flags: list[str]) -> dict[str, Any]:
    """The options that `flags` set, under their full names."""
    unset = object()
    names = vars(parser.parse_known_args([])[0])
    parsed, _ = parser.parse_known_args(flags, argparse.Namespace(**dict.fromkeys(names, unset)))
    return {name: value for name, value in vars(parsed).items() if value is not unset}


def parts_of_a_step(args: TrainingArguments, *, spans_local_gpus: bool) -> int:
    """`spans_local_gpus` says that a lone process uses every GPU that it sees, as Trainer does."""
    return args.world_size * args.gradient_accumulation_steps * (max(1, args.n_gpu) if spans_local_gpus else 1)


def warn_if_not_the_recipes(recipe: str | None, global_batch_size: int) -> None:
    if recipe is not None and global_batch_size != (usual := RECIPES[recipe]["global_batch_size"]):
        print(
            f"warning: the global batch is {global_batch_size}, and that of {recipe} is {usual}. "
            "To save memory and keep it, give --gradient_accumulation_steps alone.",
            file=sys.stderr,
        )


def parse_arguments(
    *, spans_local_gpus: bool = True
) -> tuple[DataArguments, ModelArguments, AutoDropConfig, TrainingArguments]:
    parser = HfArgumentParser((DataArguments, ModelArguments, AutoDropConfig, TrainingArguments))
    try:
        flags = command_line()
        given = given_options(parser, flags)
        if {"global_batch_size", "per_device_train_batch_size"} <= given.keys():
            raise ValueError("give --global_batch_size or --per_device_train_batch_size, not both.")
        parser.set_defaults(**{**DEFAULTS, **recipe_defaults(given), **fast_defaults(given)})
        data_args, model_args, config, args = parsed = parser.parse_args_into_dataclasses(flags)
        if model_args.fast:
            check_fast_mode(args, streams=data_args.streaming, augmentation=data_args.augmentation)
        if model_args.schedule == "step" and not (model_args.drop_epochs or model_args.recipe):
            raise ValueError("--schedule step needs --recipe or --drop_epochs.")
        if model_args.drop_epochs and model_args.use_autodrop and not (config.keep_schedule or config.observe):
            raise ValueError("AutoDrop would replace --drop_epochs. Add --schedule step, or --keep_schedule.")
        if model_args.drop_epochs and config.factor is None:
            raise ValueError("--drop_epochs needs --factor.")
        size, parts = model_args.global_batch_size, parts_of_a_step(args, spans_local_gpus=spans_local_gpus)
        if size is None:
            warn_if_not_the_recipes(model_args.recipe, args.per_device_train_batch_size * parts)
            return parsed
        require("global_batch_size", size, size >= parts, f"at least {parts}, the devices times the accumulation steps")
        # Parsed anew, since TrainingArguments hands the batch size to DeepSpeed as it is built.
        parser.set_defaults(per_device_train_batch_size=math.ceil(size / parts))
        return parser.parse_args_into_dataclasses(flags)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
