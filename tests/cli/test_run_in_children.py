"""`autodrop run` on programs that start other processes.

An import of the real Trainer takes seconds in each process, so these use a module with its outline. The launchers in
`test_run_with_trainers.py` use the real one.
"""

import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import pytest

from autodrop.cli.reach import VARIABLE

TRAINER = """
class CallbackHandler:
    def __init__(self): self.callbacks = []
    def add_callback(self, callback): self.callbacks.append(callback)
    def on_train_begin(self): pass

class Trainer:
    def __init__(self): self.callback_handler = CallbackHandler()
    def add_callback(self, callback): self.callback_handler.add_callback(callback)
"""
WORKER = """
import os, sys, types
sys.path.insert(0, os.getcwd())

def train():
    class AutoDrop:
        def __init__(self, config): self.config = config
    sys.modules["autodrop.callback"] = types.SimpleNamespace(AutoDrop=AutoDrop)
    from transformers.trainer import Trainer
    handler = Trainer().callback_handler
    handler.on_train_begin()
    seen = [(callback.config.interval, callback.config.time_limit) for callback in handler.callbacks]
    print("trains with", seen, file=sys.stderr, flush=True)

if __name__ == "__main__":
    train()
"""
HEAD = """
import multiprocessing, os, subprocess, sys, worker
from subprocess import run
python = sys.executable
if __name__ == "__main__":
    """
REACHED = "trains with [(3, 5400.0)]"
UNUSED = "no Trainer in it trained"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "transformers").mkdir()
    (tmp_path / "transformers/__init__.py").touch()
    (tmp_path / "transformers/trainer.py").write_text(TRAINER)
    (tmp_path / "worker.py").write_text(WORKER)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.environ["PATH"]]))
    with tempfile.TemporaryDirectory() as temporary:  # `tmp_path` is too long for the name of a fork server's socket
        monkeypatch.setenv("TMPDIR", temporary)
        yield


def said_under(code):
    """The lines on stderr of a program that runs `code`."""
    Path("program.py").write_text(HEAD + code)
    command = [sys.executable, "-m", "autodrop", "run", "--interval", "3", "--time_limit", "1h 30m", "program.py"]
    process = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert process.returncode == 0, process.stderr
    assert list(Path(os.environ["TMPDIR"]).glob("autodrop*")) == []
    return process.stderr.splitlines()


def write_command(name, code):
    Path(name).write_text(f"#!/bin/sh\n{code}\n")
    Path(name).chmod(0o755)


@pytest.mark.parametrize(
    "code",
    [
        "run([python, 'worker.py'])",
        "run([python, '-u', '-m', 'worker', '-I', 'ssh', 'python', 'PYTHONPATH='], env={**os.environb, b'A': b'b'})",
        "run('PYTHONPATH=src:$PYTHONPATH python worker.py', shell=True)",
        "os.system('python worker.py')",
        "os.execv(python, [python, 'worker.py'])",
        "os.waitpid(os.posix_spawn(python, [python, 'worker.py'], os.environ), 0)",
        "multiprocessing.get_context('spawn').Process(target=worker.train).start()",
        "multiprocessing.get_context('forkserver').Process(target=worker.train).start()",
        "run([python, '-c', 'import os; os.system(\"python worker.py\")'])",
        "run([python, '-m', 'autodrop', 'run', 'worker.py'])",
        "subprocess.Popen([python, '-c', 'import sys, worker; sys.stdin.read(); worker.train()'], stdin=os.pipe()[0])",
    ],
)
def test_a_child_gets_the_options_and_nothing_is_warned_of(code):
    assert said_under(code) == [REACHED]


def test_the_options_of_an_inner_command_hold():
    code = "run([python, '-m', 'autodrop', 'run', '--interval=4', 'worker.py'])"
    assert said_under(code) == ["trains with [(4, None)]"]


@pytest.mark.parametrize(
    "code",
    [
        "[run([python, '-c', 'import transformers.trainer']) for _ in range(2)]",
        "os.execv(python, [python, '-c', 'pass'])",
        "os.wait() if os.fork() else None",
        "multiprocessing.get_context('spawn').Process(target=int).start()",
        "run([python, '-m', 'autodrop', 'run', '-m', 'string'])",
        "run(['true'], env={}); run(['sh', '-c', 'echo ssh'])",
    ],
)
def test_one_warning_if_no_process_trained(code):
    (warning,) = said_under(code)
    assert UNUSED in warning


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("run([python, '-I', 'worker.py'])", "Python with -I"),
        ("run([python, '-X', 'utf8', '-uE', 'worker.py'])", "Python with -E"),
        ("os.system('python -S worker.py')", "Python with -S"),
        ("run([python, '-c', 'import os; os.system(\"python -I worker.py\")'])", "Python with -I"),
        ("run([python, 'worker.py'], env={})", "a new PYTHONPATH"),
        ("run([python, 'worker.py'], env={**os.environ, 'PYTHONPATH': '.'})", "a new PYTHONPATH"),
        ("os.system('env -i ' + python + ' worker.py')", "a new PYTHONPATH"),
        ("run(['sh', 'train.sh'])", "a new PYTHONPATH"),
        ("run(['./train.sh'])", "a new PYTHONPATH"),
        (
            f"del os.environ['{VARIABLE}']; job = multiprocessing.get_context('spawn').Process(target=worker.train); "
            "job.start(); job.join()",
            f"without {VARIABLE}",
        ),
        ("run(['ssh', 'node', python, 'worker.py'])", "through `ssh`"),
        ("run(['other/bin/python', 'worker.py'], env={**os.environ, 'PYTHONPATH': first_path})", "cannot import"),
    ],
)
def test_a_child_out_of_reach_is_named_before_it_trains(code, cause):
    write_command("train.sh", "export PYTHONPATH=.\npython \\\n  worker.py")
    write_command("ssh", 'shift; exec env - "$@"')  # stands in for another machine
    venv.create("other", symlinks=True)
    warning, training, last = said_under(f"first_path = os.environ['PYTHONPATH'].split(os.pathsep)[0]; {code}")
    assert warning.startswith("autodrop: warning: the program starts")
    assert cause in warning
    assert training == "trains with []"
    assert UNUSED in last


def test_the_helpers_of_a_process_that_trains_are_not_warned_of():
    assert said_under("worker.train(); run([python, '-I', '-c', 'pass'])") == [REACHED]


@pytest.mark.parametrize("has_autodrop", [True, False])
def test_a_child_that_does_not_train_is_as_it_would_be(tmp_path, monkeypatch, has_autodrop):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text("is_the_users = True")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path / "site"), os.environ.get("PYTHONPATH", ".")]))
    venv.create("other", symlinks=True)
    report = """
import importlib, json, sitecustomize, sys
print(json.dumps([sitecustomize.is_the_users, sys.path, sorted(sys.modules)]), file=sys.stderr)
"""
    command = [sys.executable if has_autodrop else "other/bin/python", "-c", report]
    expected = subprocess.run(command, capture_output=True, check=True).stderr
    seen, _ = said_under(f"run({command})")
    assert json.loads(seen) == json.loads(expected)


def test_deepspeed_hands_the_options_to_another_machine():
    """Its real launcher, with a `pdsh` that runs the exports and a worker here, in an empty environment."""
    exports = "for word; do case $word in export*) exports=$word;; esac; done"
    write_command("pdsh", f'{exports}\nexec env -i /bin/sh -c "$exports {sys.executable} worker.py"')
    Path("hosts").write_text("localhost slots=1\n")
    flags = "'--hostfile=hosts', '--force_multi', '--no_ssh_check', '--master_addr=127.0.0.1'"
    lines = said_under(f"run(['deepspeed', {flags}, 'worker.py'], check=True)")
    assert [line for line in lines if line.startswith(("autodrop", "trains"))] == [REACHED]
