"""The image example's `--fast` on a device, where it replays a graph. Only a real device compiles that first."""

import json
import runpy
import sys
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from unittest.mock import patch

import pytest
import torch
from device_machines import is_simulated
from test_device_syncs import counting_syncs
from torch.nn.utils import parameters_to_vector
from torch.optim.optimizer import register_optimizer_step_post_hook

from autodrop import summarize

EXAMPLE = Path(__file__).parents[2] / "examples/image_classification"
sys.path.insert(0, str(EXAMPLE))  # as for its scripts
WIDTH, BATCH, SIDE = 8, 10, 8


def compiled(function, compile=torch.compile, **options):
    return function if is_simulated() else compile(function, **options)


def replays_beside_plain_passes(device):
    """For each step: both losses, the cosine between both gradients, and whether Python ran the model."""
    from classifier.model.modeling import SmallResNet, SmallResNetConfig
    from classifier.training.passes import Passes

    def batch_of(size):
        return {"pixel_values": torch.randn(size, 3, SIDE, SIDE), "labels": torch.randint(10, (size,))}

    def on_the_device(batch):
        images = batch["pixel_values"].to(device, memory_format=torch.channels_last)
        return {"pixel_values": images, "labels": batch["labels"].to(device)}

    def gradient(network):
        return torch.cat([weights.grad.flatten() for weights in network.parameters()]).cpu()

    torch.manual_seed(0)
    model, plain = (SmallResNet(SmallResNetConfig(WIDTH, num_labels=10)) for _ in range(2))
    model.to(device, memory_format=torch.channels_last)
    optimizer = torch.optim.SGD(model.parameters(), 0.2, momentum=0.9, nesterov=True, fused=True)
    passes, steps, calls = Passes(model, bf16=True), [], []
    passes.capture(on_the_device(batch_of(BATCH)), compiled(passes.forward, dynamic=False))
    drift = float(parameters_to_vector(model.buffers()).cpu().dist(parameters_to_vector(plain.buffers())))
    model.register_forward_hook(lambda *_: calls.append(len(steps)))
    for size in (BATCH, BATCH, BATCH - 1, BATCH):
        plain.load_state_dict(model.state_dict())
        batch = batch_of(size)
        loss = passes(on_the_device(batch))
        (expected := plain(**batch).loss).backward()
        cosine = torch.cosine_similarity(gradient(model), gradient(plain), dim=0)
        steps.append((loss.item(), expected.item(), cosine.item()))
        optimizer.step()
        for network in (model, plain):
            network.zero_grad()
    statistics = [parameters_to_vector(network.buffers()).cpu().tolist() for network in (model, plain)]
    return steps, calls, drift, statistics


def test_a_replay_is_the_pass_of_its_own_batch_and_weights(cuda_gpu):
    steps, calls, drift, (statistics, expected_statistics) = cuda_gpu.run(replays_beside_plain_passes)
    assert drift == 0, "the capture must leave BatchNorm's statistics alone"
    assert calls == [2], "only the short batch runs the model's Python"
    for loss, expected, cosine in steps:  # a real device works in bf16
        assert loss == pytest.approx(expected, rel=0.03) and cosine > 0.8
    assert statistics == pytest.approx(expected_statistics, rel=0.03, abs=0.03)


def train_fast(_, folder):
    from examples.example_data import write_parquet

    flags = f"--fast --recipe cifar10-resnet18 --schedule auto --dataset_name {write_parquet(folder / 'data')}"
    flags += f" --output_dir {folder} --width {WIDTH} --blocks 1 1 --image_size {SIDE} --global_batch_size 5"
    flags += " --max_steps 100 --interval 10 --save_steps 50 --eval_strategy no --logging_steps 50 --report_to none"
    counts, counting = [], ExitStack()

    def count_anew(*_):
        counting.close()
        counting.enter_context(counting_syncs(counts))

    with (
        patch.object(sys, "argv", ["train.py", *flags.split()]),
        patch("datasets.config.HF_DATASETS_CACHE", folder / "cache"),
        patch("torch.compile", compiled),
        patch("torch.cuda.device_count", lambda: 1),
        register_optimizer_step_post_hook(count_anew),
        counting,
    ):
        runpy.run_path(str(EXAMPLE / "train.py"), run_name="__main__")
    torch.backends.cudnn.benchmark = False  # as it was
    return counts


@pytest.mark.skipif(not (find_spec("datasets") and find_spec("evaluate")), reason="needs the example's libraries")
def test_a_whole_run_rehearses_and_learns_and_an_ordinary_step_never_waits(cuda_gpu, tmp_path):
    counts = cuda_gpu.run(train_fast, tmp_path)
    assert median(counts[-100:]) == 0 < max(counts[-100:])
    assert summarize(tmp_path)["decisions"][0]["event"] == "settled"
    assert json.loads((tmp_path / "eval_results.json").read_text())["eval_error"] < 0.25
