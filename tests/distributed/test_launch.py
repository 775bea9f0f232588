"""The examples' ready configs, through `accelerate launch`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from example_data import EXAMPLE, write_parquet
from safetensors.torch import load_file

from .launcher import ENVIRONMENT, free_port


@pytest.mark.parametrize(
    ("config", "script"), [("ddp", "train_accelerate.py"), ("fsdp2", "train.py"), ("zero3", "train_accelerate.py")]
)
def test_example_runs_under_each_config(tmp_path, config, script):
    launch = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", EXAMPLE / f"configs/{config}.yaml"]
    launch += ["--main_process_ip", "127.0.0.1", "--main_process_port", str(free_port())]
    flags = (
        f"--dataset_name {write_parquet(tmp_path / 'data')} --output_dir out --width 4 --image_size 8 --max_steps 10"
    )
    flags += " --per_device_train_batch_size 4 --report_to none --bf16 --use_cpu"
    environment = {**os.environ, **ENVIRONMENT, "HF_HOME": str(tmp_path / "cache")}
    command = [*launch, Path(__file__).with_name("run_example.py"), EXAMPLE / script, *flags.split()]
    process = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert process.returncode == 0, process.stderr[-4000:]

    assert process.stderr.count("the rate drops from") == 1
    assert 0 <= json.loads((tmp_path / "out/eval_results.json").read_text())["eval_error"] <= 1
    weights = load_file(tmp_path / "out/model.safetensors")
    size = sum(tensor.numel() for name, tensor in weights.items() if name.endswith(("weight", "bias")))
    two_snapshots = [int((tmp_path / f"rank-{rank}-of-2").read_text()) for rank in range(2)]
    assert sum(two_snapshots) == 2 * size * (2 if config == "ddp" else 1)
