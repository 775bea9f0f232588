"""The examples' ready configs, through `accelerate launch`."""

import json
import os
import subprocess
from pathlib import Path

import pytest
from examples.example_data import EXAMPLE, write_imagenet, write_parquet
from examples.warm_python import warm_python
from safetensors.torch import load_file

from autodrop import summarize

from .launcher import ENVIRONMENT, free_port


def launch(tmp_path, config, script, flags):
    command = [*warm_python(), "-m", "accelerate.commands.launch", "--config_file", EXAMPLE / f"configs/{config}.yaml"]
    command += ["--main_process_ip", "127.0.0.1", "--main_process_port", str(free_port())]
    command += [
        "--num_processes",
        "2",
        *warm_python()[1:],
        Path(__file__).with_name("run_example.py"),
        EXAMPLE / script,
    ]
    command += f"--output_dir out --width 4 --report_to none --bf16 --use_cpu {flags}".split()
    environment = {**os.environ, **ENVIRONMENT}
    process = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert process.returncode == 0, process.stderr[-4000:]
    return process


@pytest.mark.parametrize(
    ("config", "script", "model"),
    [
        ("ddp", "train_accelerate.py", ""),
        ("fsdp2", "train.py", ""),
        ("zero3", "train_accelerate.py", ""),
        # Smaller images would end in 1×1 maps, on which a bf16 convolution on the CPU gave NaN weights.
        (
            "fsdp2",
            "train_accelerate.py",
            "--recipe imagenet-resnet18 --blocks 1 --image_size 32 --schedule auto --save_strategy no",
        ),
        ("zero3", "train.py", "--recipe cifar10-wrn28x10 --blocks 1 --schedule auto --save_strategy no"),
    ],
)
def test_example_runs_under_each_config(tmp_path, config, script, model):
    flags = f"--dataset_name {write_parquet(tmp_path / 'data')} --image_size 8 --max_steps 10 --recover false"
    process = launch(tmp_path, config, script, f"{flags} --per_device_train_batch_size 4 {model}")
    assert process.stderr.count("the rate drops from") == 1
    assert process.stdout.count("Classes (2): dark, light") == 1
    assert 0 <= json.loads((tmp_path / "out/eval_results.json").read_text())["eval_error"] <= 1
    weights = load_file(tmp_path / "out/model.safetensors")
    size = sum(tensor.numel() for name, tensor in weights.items() if name.endswith(("weight", "bias")))
    two_snapshots = [int((tmp_path / f"rank-{rank}-of-2").read_text()) for rank in range(2)]
    assert sum(two_snapshots) == 2 * size * (2 if config == "ddp" else 1)
    summary = summarize(tmp_path / "out")
    assert [decision["event"] for decision in summary["decisions"]] == ["deadline", "drop"]
    assert [rate / summary["rates"][0] for rate in summary["rates"]] == pytest.approx([1] + [0.75] * 7 + [0.5, 0.25])


@pytest.mark.parametrize(("script", "flags"), [("train.py", "--streaming"), ("train_accelerate.py", "")])
def test_ranks_share_a_global_batch_that_they_do_not_divide(tmp_path, script, flags):
    flags += (
        f" --recipe imagenet-resnet18 --dataset_name {write_imagenet(tmp_path / 'data')} --blocks 1 --image_size 32"
    )
    launch(
        tmp_path, "ddp", script, f"{flags} --global_batch_size 5 --num_train_epochs 1 --per_device_eval_batch_size 3"
    )
    first, second = ([json.loads(line) for line in (tmp_path / f"labels-{n}").open()] for n in range(2))
    steps = [[label for label in one + other if label != -100] for one, other in zip(first, second, strict=True)]
    assert [len(step) for step in steps] == [5] * 4
    assert sorted(label for step in steps for label in step) == sorted([index % 8 for index in range(10)] * 2)
    # Ten images, none counted twice to fill a batch.
    scores = json.loads((tmp_path / "out/eval_results.json").read_text())
    assert all(round(10 * scores[key], 6).is_integer() for key in ("eval_error", "eval_top5_error"))
