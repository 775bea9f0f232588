"""`autodrop run` on programs that train."""

import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import pytest
import torch
from distributed.launcher import ENVIRONMENT, free_port
from examples.example_data import write_language_model, write_text
from examples.warm_python import warm_python
from helpers import flat, make_trainer

from autodrop import AutoDrop, AutoDropConfig, summarize

HEAD = f"""
import os, sys
sys.path.append({str(Path(__file__).parents[1])!r})
import torch
from distributed.launcher import end_this_rank
from helpers import flat, make_trainer
"""


def run(folder, code, *options, launcher=None):
    (folder / "train.py").write_text(HEAD + code)
    return run_words(folder, *options, "train.py", launcher=launcher)


def run_words(folder, *words, launcher=None):
    command = [*(launcher or warm_python()), "-m", "autodrop", "run", *map(str, words)]
    process = subprocess.run(command, cwd=folder, capture_output=True, text=True, env={**os.environ, **ENVIRONMENT})
    assert process.returncode == 0, process.stderr[-4000:]
    return process


def config_of(folder):
    return json.loads((folder / "autodrop_run.json").read_text())["config"]


def test_each_trainer_trains_as_with_the_callback(tmp_path):
    code = """
for name in ("first", "second"):
    trainer = make_trainer(name, [])
    trainer.train()
    torch.save(flat(trainer.model).tolist(), f"{name}.pt")
"""
    words = ["--interval=2", "--keep-average", "--no_early_drop", "--offload", "false", "--min_lr", "1e-4"]
    process = run(tmp_path, code, *words, launcher=[sys.executable])  # here the program imports transformers
    config = AutoDropConfig(interval=2, keep_average=True, early_drop=False, min_lr=1e-4)
    trainer = make_trainer(tmp_path / "own", [AutoDrop(config)])
    trainer.train()
    for name in ("first", "second"):
        assert config_of(tmp_path / name) == asdict(config)
        assert torch.load(tmp_path / f"{name}.pt") == flat(trainer.model).tolist()
    assert "autodrop: warning" not in process.stderr


@pytest.mark.parametrize(
    "building", ["trainer = make_trainer('out', [own])", "trainer = make_trainer('out', []); trainer.add_callback(own)"]
)
def test_a_trainer_with_its_own_gets_no_second(tmp_path, building):
    code = f"from autodrop import AutoDrop\nown = AutoDrop(interval=3)\n{building}\ntrainer.train()"
    process = run(tmp_path, code, "--observe")
    assert [path.name for path in (tmp_path / "out").glob("autodrop*")] == ["autodrop_run.json"]
    assert config_of(tmp_path / "out") == asdict(AutoDropConfig(interval=3))
    assert process.stderr.count("autodrop: warning") == 1
    assert "the options of `autodrop run` have no effect" in process.stderr


@pytest.mark.parametrize(
    ("code", "warning"),
    [
        ("trainer.evaluate()", "no Trainer in it trained with AutoDrop"),
        ("trainer.callback_handler.callbacks.pop(); trainer.train()", "so it trains without it"),
        ("os.wait() if os.fork() else (trainer.train(), os._exit(0))", None),
    ],
)
def test_it_warns_unless_autodrop_trained(tmp_path, code, warning):
    errors = run(tmp_path, f"trainer = make_trainer('out', [])\n{code}").stderr
    assert warning in errors if warning else "autodrop: warning" not in errors and "AutoDrop: taking over" in errors


@pytest.mark.parametrize(
    "launcher",
    [
        "torch.distributed.run --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {port}",
        "accelerate.commands.launch --multi_gpu --num_processes 2"
        " --main_process_ip 127.0.0.1 --main_process_port {port}",
    ],
    ids=["torchrun", "accelerate"],
)
def test_it_runs_under_a_launcher(tmp_path, launcher):
    code = """
trainer = make_trainer("out", [], ddp_backend="gloo")
trainer.train()
torch.save([trainer.args.world_size, sys.argv, flat(trainer.model).tolist()], f"{os.environ['RANK']}.pt")
end_this_rank()
"""
    launcher = [*warm_python(), "-m", *launcher.format(port=free_port()).split()]
    process = run(tmp_path, code, "--interval", "2", launcher=launcher)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert (first, first[:2]) == (second, [2, ["train.py"]])
    assert (config_of(tmp_path / "out")["interval"], process.stderr.count("the rate drops from")) == (2, 1)


@pytest.mark.parametrize("program", ["-m trl.scripts.sft", "trl sft"])
def test_it_runs_trl(tmp_path, program):
    data = write_text(tmp_path / "data")
    model = write_language_model(tmp_path / "model")
    flags = "--output_dir out --max_steps 10 --max_length 16 --use_cpu --bf16 false --report_to none --use_peft"
    words = [*program.split(), "--model_name_or_path", model, "--dataset_name", data, *flags.split()]
    assert "autodrop: warning" not in run_words(tmp_path, *words).stderr
    assert [decision["event"] for decision in summarize(tmp_path / "out")["decisions"]] == ["deadline", "drop"]
