"""What AutoDrop's defaults ask of the device under Trainer: no room that it lacks, and no wait at an ordinary step."""

from contextlib import ExitStack, nullcontext
from unittest.mock import patch

import numpy as np
import pytest
import torch
from device_trainers import keep_to_one_gpu
from helpers import Regressor, events, flat, rows
from test_device_memory import crowded, lines_on_host_memory
from test_device_syncs import counting_syncs
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments

from autodrop import AutoDrop
from benchmarks.llama_cost import parts
from benchmarks.llama_cost.trainers import SIZES, Subject

COUNTED_STEPS = 12


def train(folder, callbacks, **arguments):
    quiet = {"save_strategy": "no", "report_to": "none", "disable_tqdm": True, "dataloader_pin_memory": False}
    args = TrainingArguments(str(folder), **quiet, **arguments)
    keep_to_one_gpu(args)
    trainer = Trainer(Regressor(hidden=40), args, train_dataset=rows(1000), callbacks=callbacks)
    trainer.remove_callback(PrinterCallback)
    if args.fp16:  # so that the first steps overflow on a simulated device too
        trainer.model.second.bias.register_hook(lambda gradient: (8 * gradient).half().float())
    trainer.train()
    return trainer


def whole_run(device, folder, is_full):
    with lines_on_host_memory() as lines, crowded(device) if is_full else nullcontext():
        trainer = train(folder, [callback := AutoDrop()], max_steps=100, learning_rate=3.0)
    assert trainer.model.first.weight.device.type == device
    return flat(trainer.model), callback.history, lines


def test_a_whole_run_on_a_device_that_is_nearly_full(cuda_gpu, tmp_path):
    weights, history, lines = cuda_gpu.run(whole_run, tmp_path / "full", is_full=True)
    expected_weights, expected_history, no_lines = cuda_gpu.run(whole_run, tmp_path / "empty", is_full=False)
    assert lines and not no_lines
    assert events(history, "settled") and events(history) == events(expected_history) != []
    np.testing.assert_allclose(weights, expected_weights, atol=1e-4)


class CountsSyncs(TrainerCallback):
    """From the start of each step to that of the next."""

    def __init__(self):
        self.counts, self.counting = [], ExitStack()

    def on_step_begin(self, args, state, control, **_):
        self.counting.close()
        self.counting.enter_context(counting_syncs(self.counts))
        control.should_training_stop = state.global_step == COUNTED_STEPS


def syncs_of_each_step(_, folder, with_autodrop, arguments):
    counter = CountsSyncs()
    with counter.counting:
        train(folder, [counter, *[AutoDrop(early_drop=False)] * with_autodrop], max_steps=10_000, **arguments)
    return counter.counts[:COUNTED_STEPS]


@pytest.mark.parametrize(
    ("arguments", "added"),
    [
        ({"optim": "adamw_torch"}, 0),
        ({"optim": "adamw_torch_fused", "bf16": True, "gradient_accumulation_steps": 2}, 0),
        ({"optim": "adamw_torch", "fp16": True}, 0),
        ({"optim": "adamw_torch_fused", "fp16": True}, 1),  # for the flag that tells of a skipped step
    ],
    ids=["fp32", "bf16_fused", "fp16", "fp16_fused"],
)
def test_the_waits_that_an_ordinary_step_gains(cuda_gpu, tmp_path, arguments, added):
    plain, ours = (cuda_gpu.run(syncs_of_each_step, tmp_path, is_ours, arguments) for is_ours in (False, True))
    assert len(plain) == COUNTED_STEPS and min(plain) > 0  # Trainer waits for its batch, and looks at its loss
    assert (np.array(ours) - plain)[1:].tolist() == [added] * (COUNTED_STEPS - 1)


def waits_in_the_benchmark(device):
    with patch("torch.cuda.device_count", lambda: 1):
        return parts.waits(Subject(SIZES["toy"], has_lora=True, device=torch.device(device)), 0)


def test_the_benchmark_counts_them_too(cuda_gpu):
    figures = cuda_gpu.run(waits_in_the_benchmark)
    assert figures["waits"] == figures["plain_waits"] > 0
