"""Runs an example under `accelerate launch`, with its back end forced onto the CPU, and notes what each rank held."""

import os
import runpy
import sys
from functools import wraps
from pathlib import Path

import cpu_patches
import torch
from accelerate import Accelerator, PartialState
from launcher import end_this_rank

from autodrop.hosts.attachment import Attachment

if os.environ.get("ACCELERATE_USE_FSDP") == "true":
    cpu_patches.allow_fsdp(2)
if os.environ.get("ACCELERATE_USE_DEEPSPEED") == "true":
    import deepspeed

    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    # With cpu=True, Accelerate would fall back to DDP.
    init = Accelerator.__init__
    Accelerator.__init__ = wraps(init)(lambda accelerator, **options: init(accelerator, **{**options, "cpu": False}))
state = PartialState(cpu=True)
step, cross_entropy = Attachment.step, torch.nn.functional.cross_entropy


def step_and_tell(attachment, loss=None):
    step(attachment, loss)
    if len(attachment.run.reporter.history) == 1:
        held = sum(tensor.numel() for tensor in attachment.state_dict()["tensors"].values())
        Path(f"rank-{state.process_index}-of-{state.num_processes}").write_text(str(held))


def loss_and_tell(logits, labels, **options):
    if logits.requires_grad:
        with Path(f"labels-{state.process_index}").open("a") as file:
            print(labels.tolist(), file=file)
    return cross_entropy(logits, labels, **options)


Attachment.step = step_and_tell
torch.nn.functional.cross_entropy = loss_and_tell
sys.argv = sys.argv[1:]
sys.path.insert(0, str(Path(sys.argv[0]).parent))
runpy.run_path(sys.argv[0], run_name="__main__")
end_this_rank()
