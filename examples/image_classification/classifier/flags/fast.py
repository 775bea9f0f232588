"""What `--fast` sets, and what it cannot go with."""

from typing import Any

import torch
from transformers import TrainingArguments

FAST = {
    "logging_nan_inf_filter": False,  # it waits for the device at each step
    "per_device_eval_batch_size": 1000,
    # An epoch is too short to pay for a checkpoint.
    "save_strategy": "steps",
    "save_steps": 0.1,
}


def fast_defaults(given: dict[str, Any]) -> dict[str, Any]:
    if not given.get("fast"):
        return {}
    may_choose = torch.cuda.is_available() and not (given.get("use_cpu") or given.get("fp16"))
    return {**FAST, "bf16": may_choose and torch.cuda.is_bf16_supported(including_emulation=False)}


def check_fast_mode(args: TrainingArguments, *, streams: bool, augmentation: str) -> None:
    if args.device.type == "cpu" and not args.use_cpu:
        raise ValueError(f"--fast is for a GPU, and torch {torch.__version__} sees none. To do without, add --use_cpu.")
    devices = max(args.world_size, args.n_gpu)
    obstacles = {
        "several devices. Start one process, and name one GPU in CUDA_VISIBLE_DEVICES": devices > 1,
        "FSDP or DeepSpeed": args.fsdp or args.deepspeed,
        "--gradient_accumulation_steps": args.gradient_accumulation_steps > 1,
        "--fp16": args.fp16,
        "--label_smoothing_factor": args.label_smoothing_factor,
        "--streaming": streams,
        "--augmentation imagenet": augmentation == "imagenet",
    }
    for obstacle, is_there in obstacles.items():
        if is_there:
            raise ValueError(f"--fast does not go with {obstacle}.")
