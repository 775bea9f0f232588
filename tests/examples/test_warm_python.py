"""Other tests rely on `warm_python` to fail when their script does."""

import os
import subprocess

import pytest
from examples.warm_python import warm_python


@pytest.mark.parametrize(
    ("code", "status"), [("pass", 0), ("exit(3)", 3), ("assert False", 1), ("import os; os.kill(os.getpid(), 9)", 247)]
)
def test_status_is_that_of_the_run(code, status):
    assert subprocess.run([*warm_python(), "-c", code]).returncode == status


def test_a_script_gets_its_callers_setting_and_finds_its_neighbours(tmp_path):
    (tmp_path / "tool").mkdir()
    (tmp_path / "tool/neighbour.py").write_text("import os, sys; print(os.getcwd(), os.environ['WORD'], sys.argv[1:])")
    (tmp_path / "tool/main.py").write_text("import neighbour")
    command = [*warm_python(), "tool/main.py", "a b"]
    output = subprocess.check_output(command, cwd=tmp_path, env={**os.environ, "WORD": "here"}, text=True)
    assert output == f"{tmp_path} here ['a b']\n"


def test_a_run_ends_with_its_caller():
    command = [*warm_python(), "-c", "import time; print(flush=True); time.sleep(60)"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as caller:
        caller.stdout.readline()
        caller.kill()
        caller.communicate(timeout=30)  # until no process holds the pipe
