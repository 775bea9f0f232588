"""The runs of the AutoDrop paper, as defaults for the flags of both scripts."""

from pathlib import Path
from typing import Any

SHARED = {
    "optim": "sgd",
    "momentum": 0.9,
    "decay_all_parameters": True,
    "max_grad_norm": 0.0,
    "global_batch_size": 128,
    "per_device_eval_batch_size": 128,
    "policy": "paper",
    "lr_scheduler_type": "constant_with_warmup",
    "logging_strategy": "epoch",
    "eval_strategy": "epoch",
    "save_strategy": "epoch",
    "save_total_limit": 2,
}
CIFAR = {**SHARED, "num_train_epochs": 200, "weight_decay": 5e-4, "drop_epochs": [60, 120, 160], "factor": 0.2}
CIFAR10 = {**CIFAR, "dataset_name": "uoft-cs/cifar10"}
CIFAR100 = {**CIFAR, "dataset_name": "uoft-cs/cifar100"}
RESNET = {"architecture": "resnet", "width": 64, "learning_rate": 0.05, "nesterov": True}
WIDE_RESNET = {"architecture": "wide_resnet", "width": 160, "learning_rate": 0.1}

RECIPES: dict[str, dict[str, Any]] = {
    "cifar10-resnet18": {**CIFAR10, **RESNET, "blocks": [2, 2, 2, 2]},
    "cifar10-wrn28x10": {**CIFAR10, **WIDE_RESNET, "blocks": [4, 4, 4]},
    "cifar100-resnet34": {**CIFAR100, **RESNET, "blocks": [3, 4, 6, 3]},
    "cifar100-wrn40x10": {**CIFAR100, **WIDE_RESNET, "blocks": [6, 6, 6]},
    "imagenet-resnet18": {
        **SHARED,
        "dataset_name": "ILSVRC/imagenet-1k",
        "streaming": True,
        "augmentation": "imagenet",
        "image_size": 224,
        "architecture": "imagenet_resnet",
        "width": 64,
        "blocks": [2, 2, 2, 2],
        "learning_rate": 0.1,
        "weight_decay": 1e-4,
        "num_train_epochs": 105,
        "drop_epochs": [30, 60, 90],
        "factor": 0.1,
    },
}
SCHEDULES: dict[str, dict[str, Any]] = {
    "step": {"use_autodrop": False},
    "paper": {"policy": "paper"},
    "auto": {"policy": "auto"},
}


def recipe_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """What `--recipe` and `--schedule` stand for, less the parts that would mute one of the `given` flags."""
    defaults = {**RECIPES.get(given.get("recipe", ""), {}), **SCHEDULES.get(given.get("schedule", ""), {})}
    chosen = {**defaults, **given}
    for kind in ("logging", "eval", "save"):
        if f"{kind}_steps" in given and f"{kind}_strategy" in defaults:
            defaults[f"{kind}_strategy"] = "steps"
    muting = set()
    if not given.get("do_eval", True):
        muting.add("eval_strategy")
    if "per_device_train_batch_size" in given:
        muting.add("global_batch_size")
    if "dataset_name" in given and Path(given["dataset_name"]).expanduser().is_dir():
        muting.add("streaming")
    if "lr_scheduler_type" in given:
        muting.add("drop_epochs")
    if chosen.get("use_autodrop", True) and not (chosen.get("keep_schedule") or chosen.get("observe")):
        muting |= {"drop_epochs", "lr_scheduler_type"}
        if chosen.get("policy") != "paper":
            muting.add("factor")
    return {name: value for name, value in defaults.items() if name not in muting}
