"""Whole Trainer runs of a tiny Llama, in the set-ups that are common on a GPU."""

import math
import os
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from accelerate import PartialState
from distributed import cpu_patches
from distributed.launcher import free_port
from helpers import logged
from peft import LoraConfig, get_peft_model
from transformers import (
    LlamaConfig,
    LlamaForCausalLM,
    PrinterCallback,
    Trainer,
    TrainerCallback,
    TrainingArguments,
    set_seed,
)

from autodrop import AutoDrop, summarize

STEPS = 100  # a shorter run does not rehearse
SAVED_STEP, ACCIDENT_STEP = 25, 35
FAR_TOO_HIGH = 1.0
VOCABULARY, LENGTH, BATCH = 32, 16, 8
PAPER = {"factor": 0.5, "min_lr": 0, "threshold": 180, "max_threshold": 180, "delay": 3}
PAPER_RATE, PAPER_STEPS = 0.01, 16

BF16, FUSED = {"bf16": True}, {"optim": "adamw_torch_fused"}
SETUPS = {
    "bf16": BF16,
    "fp16": {"fp16": True},
    "fused": FUSED,
    "fp16_fused": {"fp16": True, **FUSED},  # where only a flag on the device tells of a skipped step
    "lora": {**BF16, **FUSED},
    "checkpointing": {**BF16, "gradient_checkpointing": True},
    "compile": {**BF16, **FUSED, "torch_compile": True},
    "fsdp2": {**BF16, "fsdp": True},
}


@dataclass
class Ending:
    weights: np.ndarray
    losses: list
    history: list
    found_lr: float
    traits: set  # of the set-up, as the run really had it


@dataclass
class Story:
    """Three runs that have the same accident, and are to end alike. Then one by the paper's rule."""

    rehearsed: Ending
    given: Ending
    resumed: Ending
    paper: Ending
    before_autodrop: list  # the weights at that run's start, and at the end of each step
    after_autodrop: list


class NanGradient(TrainerCallback):
    def on_pre_optimizer_step(self, args, state, control, model, **_):
        if state.global_step + 1 == ACCIDENT_STEP:
            trainable(model)[-1].grad.fill_(math.nan)


class SavesOnce(TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        control.should_save = state.global_step == SAVED_STEP


class Path(TrainerCallback):
    def __init__(self):
        self.points = []

    def on_step_end(self, args, state, control, model, **_):
        self.points.append(weights_of(model))

    on_train_begin = on_step_end


def trainable(model):
    return [weights for weights in model.parameters() if weights.requires_grad]


def weights_of(model):
    whole = (weights.full_tensor() if hasattr(weights, "full_tensor") else weights for weights in trainable(model))
    return torch.cat([weights.detach().cpu().flatten() for weights in whole]).numpy()


def build_model(setup):
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    # Dropout draws from the device's generator, which a rehearsal and a resume have to put back.
    config = LlamaConfig(vocab_size=VOCABULARY, attention_dropout=0.1, initializer_range=0.2, use_cache=False, **sizes)
    model = LlamaForCausalLM(config)
    if setup != "lora":
        return model
    return get_peft_model(model.bfloat16(), LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear"))


def counting_rows():
    """Each token is one or two above the one before."""
    steps = torch.randint(1, 3, (2 * STEPS * BATCH, LENGTH), generator=torch.Generator().manual_seed(0))
    tokens = (steps.cumsum(1) + torch.arange(len(steps))[:, None]) % VOCABULARY
    return [{"input_ids": row, "labels": row} for row in tokens]


def build_trainer(device, setup, folder, callbacks, **arguments):
    arguments = {"optim": "adamw_torch", "max_steps": STEPS, **SETUPS[setup], **arguments}
    if setup == "fsdp2":
        arguments["fsdp_config"] = {"version": 2, "transformer_layer_cls_to_wrap": ["LlamaDecoderLayer"]}
    if setup == "compile":
        arguments["torch_compile_backend"] = "eager" if device == "cpu" else "inductor"  # a CPU's takes a minute
    needs_a_scaler = device == "cpu" and arguments.pop("fp16", False)
    quiet = {"save_strategy": "no", "report_to": "none", "disable_tqdm": True}
    args = TrainingArguments(
        str(folder), per_device_train_batch_size=BATCH, logging_steps=5, use_cpu=device == "cpu", **quiet, **arguments
    )
    keep_to_one_gpu(args)
    set_seed(0)
    trainer = Trainer(build_model(setup), args, train_dataset=counting_rows(), callbacks=callbacks)
    trainer.remove_callback(PrinterCallback)
    if needs_a_scaler:  # Accelerate makes one only on a GPU
        trainer.accelerator.native_amp, trainer.accelerator.scaler = True, torch.amp.GradScaler("cpu", 2.0**20)
        trainer.accelerator.state._mixed_precision = "fp16"
    return trainer


def keep_to_one_gpu(args):
    """Or a lone process would use all that it sees."""
    args._n_gpu = min(1, args.n_gpu)


def traits_of(trainer):
    weights, accelerator = trainable(trainer.model), trainer.accelerator
    traits = {
        weights[0].device.type: True,
        "bf16": accelerator.native_amp and accelerator.mixed_precision == "bf16",
        "fp16": accelerator.scaler is not None,
        "fused": trainer.optimizer.defaults["fused"],
        "lora": len(weights) < len(list(trainer.model.parameters())),
        "checkpointing": trainer.model.is_gradient_checkpointing,
        "compile": hasattr(trainer.model_wrapped, "_orig_mod"),
        "fsdp2": all(hasattr(tensor, "device_mesh") for tensor in weights),
        "nccl": torch.distributed.is_initialized() and "nccl" in torch.distributed.get_backend(),
    }
    return {name for name, holds in traits.items() if holds}


@contextmanager
def deterministic_kernels():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def tell_story(device, setup, folder):
    def run(name, callbacks, rate, resume_from=None, **arguments):
        trainer = build_trainer(device, setup, folder / name, callbacks, learning_rate=rate, **arguments)
        trainer.train(resume_from_checkpoint=resume_from)
        trainer.accelerator.wait_for_everyone()  # for the main rank's file
        (autodrop,) = (callback for callback in callbacks if isinstance(callback, AutoDrop))
        found = summarize(folder / name)["found_lr"]
        return Ending(weights_of(trainer.model), logged(trainer, "loss"), autodrop.history, found, traits_of(trainer))

    before, after = Path(), Path()
    with deterministic_kernels():
        rehearsed = run("rehearsed", [NanGradient, AutoDrop(), SavesOnce], FAR_TOO_HIGH)
        given = run("given", [NanGradient, AutoDrop(early_drop=False)], rehearsed.found_lr)
        checkpoint = str(folder / f"rehearsed/checkpoint-{SAVED_STEP}")
        resumed = run("resumed", [NanGradient, AutoDrop()], FAR_TOO_HIGH, checkpoint)
        by_the_paper = AutoDrop(policy="paper", interval=1, **PAPER)
        paper = run("paper", [before, by_the_paper, after], PAPER_RATE, max_steps=PAPER_STEPS)
    return Story(rehearsed, given, resumed, paper, before.points, after.points)


def tell_story_on_a_rank(device, setup, folder):
    alone = {"RANK": 0, "LOCAL_RANK": 0, "WORLD_SIZE": 1, "LOCAL_WORLD_SIZE": 1, "MASTER_PORT": free_port()}
    for name, value in {**alone, "NCCL_SOCKET_IFNAME": "lo"}.items():
        os.environ.setdefault(name, str(value))
    if device == "cpu":
        torch.distributed.init_process_group("gloo")  # for a lone process, Accelerate does that only on a GPU
        cpu_patches.allow_fsdp(2)
        PartialState(cpu=True)
    return tell_story(device, setup, folder)
