"""The command line of both scripts."""

import json
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from transformers import HfArgumentParser, TrainingArguments

from autodrop import AutoDropConfig

DEFAULTS = {"do_train": True, "do_eval": True, "learning_rate": 5e-3, "per_device_train_batch_size": 128}


def option(default: Any, description: str) -> Any:
    return field(default=default, metadata={"help": description})


@dataclass
class DataArguments:
    dataset_name: str = option("uoft-cs/cifar10", "A name on the Hub, a folder of parquet files or an image folder.")
    dataset_config_name: str | None = option(None, "The configuration of a data set on the Hub.")
    image_column_name: str | None = option(None, "By default, the one column that holds images.")
    label_column_name: str | None = option(None, "By default 'label', 'labels', 'fine_label' or the one class column.")
    train_val_split: float = option(0.1, "The share held out when there is no validation or test split.")
    image_size: int = option(32, "Images are scaled and cropped to a square of this side.")
    max_train_samples: int | None = option(None, "Train on a random part of this size.")
    max_eval_samples: int | None = option(None, "Evaluate on a random part of this size.")

    def __post_init__(self) -> None:
        require("train_val_split", self.train_val_split, 0 < self.train_val_split < 1, "in (0, 1)")
        for name in ("image_size", "max_train_samples", "max_eval_samples"):
            value = getattr(self, name)
            require(name, value, value is None or value >= 1, "at least 1")


@dataclass
class ModelArguments:
    width: int = option(16, "Channels of the ResNet's first stage. Each later stage doubles them.")
    blocks: int = option(1, "Residual blocks in each of its three stages.")
    model_name_or_path: str | None = option(None, "A folder that an earlier run saved, in place of a new model.")
    use_autodrop: bool = option(True, "If false, train with --lr_scheduler_type alone.")

    def __post_init__(self) -> None:
        for name in ("width", "blocks"):
            require(name, getattr(self, name), getattr(self, name) >= 1, "at least 1")


def require(name: str, value: object, holds: bool, allowed: str) -> None:
    if not holds:
        raise ValueError(f"--{name} {value} is not allowed: it must be {allowed}.")


def command_line() -> list[str]:
    """The flags. A first argument that names a JSON or YAML file stands for the flags in it; later ones win."""
    flags = sys.argv[1:]
    if not flags or Path(flags[0]).suffix not in (".json", ".yaml", ".yml") or flags[0].startswith("-"):
        return flags
    try:
        options = (json.loads if flags[0].endswith(".json") else yaml.safe_load)(Path(flags[0]).read_bytes())
    except (ValueError, yaml.YAMLError) as error:
        raise ValueError(f"cannot read {flags[0]}: {error}") from error
    if not isinstance(options, dict):
        raise ValueError(f"{flags[0]} must map the names of flags to their values.")
    from_file = []
    for name, value in options.items():
        if isinstance(value, dict):
            from_file += [f"--{name}", json.dumps(value)]
        elif value is not None:
            # YAML reads the strategy `no` as false.
            value = "no" if value is False and name.endswith("_strategy") else value
            from_file += [f"--{name}", *map(str, value if isinstance(value, list) else [value])]
    return from_file + flags[1:]


def parse_arguments() -> tuple[DataArguments, ModelArguments, AutoDropConfig, TrainingArguments]:
    parser = HfArgumentParser((DataArguments, ModelArguments, AutoDropConfig, TrainingArguments))
    parser.set_defaults(**DEFAULTS)
    try:
        return parser.parse_args_into_dataclasses(command_line())
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
