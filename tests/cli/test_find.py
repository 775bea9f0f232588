"""`autodrop find` on scripts that know nothing of it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from distributed.launcher import ENVIRONMENT, free_port
from examples.warm_python import warm_python
from helpers import make_trainer, rows

from autodrop import find_lr

SCRIPT = f"""
import os, sys
sys.path.append({str(Path(__file__).parents[1])!r})
from helpers import Loop, make_trainer, rows
print("the script's own line")
"""
TRAINS = """
trainer = make_trainer("out", [], data=rows(800), max_steps=150, save_strategy="steps", report_to="tensorboard", **more)
trainer.evaluate()
try:
    trainer.train(resume_from_checkpoint=True)
    print("trained")
finally:
    trainer.save_model()
"""


def find(folder, code, *words, launcher=(), program=("train.py",)):
    (folder / "train.py").write_text(SCRIPT + code)
    command = [*warm_python(), *launcher, "-m", "autodrop", "find", *words, *program]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, env={**os.environ, **ENVIRONMENT})


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


@pytest.fixture
def expected(tmp_path_factory):
    return find_lr(make_trainer(tmp_path_factory.mktemp("own"), [], data=rows(800), max_steps=150))


def test_it_answers_as_the_function_does_and_writes_only_its_picture(tmp_path, expected):
    process = find(tmp_path, "more = {}" + TRAINS)
    assert process.returncode == 0, process.stderr
    assert process.stdout.endswith(f"{expected}\n") and "trained" not in process.stdout
    assert files_in(tmp_path) == ["autodrop-find.png", "train.py"]


def test_json_is_all_that_it_prints_also_through_an_inner_autodrop_run(tmp_path, expected):
    inner = ["env", sys.executable, "-m", "autodrop", "run", "--find_lr", "train.py"]
    process = find(tmp_path, "more = {}" + TRAINS, "--json", "-o", "a.svg", program=inner)
    assert process.returncode == 0, process.stderr
    assert json.loads(process.stdout) == vars(expected) and "the script's own line" in process.stderr
    assert files_in(tmp_path) == ["a.svg", "train.py"]


def test_under_a_launcher_there_is_one_answer_for_the_batches_of_all_ranks(tmp_path):
    launch = f"-m torch.distributed.run --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {free_port()}"
    code = "import atexit\natexit.register(os._exit, 0)  # see end_this_rank\nmore = {'ddp_backend': 'gloo'}"
    process = find(tmp_path, code + TRAINS, "--json", launcher=launch.split())
    assert process.returncode == 0, process.stderr[-4000:]
    answer = json.loads(process.stdout)
    assert answer["batch_size"] == 8 and answer["low"] < answer["rate"] < answer["high"]


@pytest.mark.parametrize(
    ("code", "words", "status", "error"),
    [
        ("", [], 1, "never called train()"),
        ("Loop().run(5); print('trained')", [], 1, "trains outside Trainer.train()"),
        ("sys.exit(3)", [], 3, ""),
        ("print('trained')", ["--budget", "1:30"], 2, "--budget='1:30' is not allowed"),
        ("print('trained')", ["-o", "a.gif"], 2, "must end in .png"),
    ],
)
def test_with_no_answer_it_fails(tmp_path, code, words, status, error):
    process = find(tmp_path, code, *words)
    assert process.returncode == status and error in process.stderr
    assert "Traceback" not in process.stderr and "trained" not in process.stdout
