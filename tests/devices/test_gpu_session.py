"""`make test-gpu` itself, and its plugin."""

import json
import os
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

ROOT = Path(__file__).parents[2]
DONE_WITHOUT = ("hypothesis", "xdist", "datasets", "evaluate", "deepspeed", "torchvision", "matplotlib")
SUITE = """
    import os, pytest

    @pytest.fixture(params=["simulated-cuda", "real-cuda"])
    def machine():
        pass

    def test_first(machine):
        pass

    def test_crash(machine):
        if os.path.exists("crashes"):
            os._exit(9)

    def test_skip(machine):
        pytest.skip("needs two")
"""
# The plugin asks no more of torch than this, and so the runs of the small suite need not load it.
TORCH = """
    from types import SimpleNamespace
    __version__ = "0"
    cuda = SimpleNamespace(is_available=lambda: {}, get_device_name=lambda: "Some GPU")
"""


def outcomes(path):
    lines = map(json.loads, path.read_text().splitlines())
    return [(line["test"].partition("::")[2], line["outcome"]) for line in lines if line["outcome"] != "begun"]


def run_suite(folder, has_gpu=True):
    (folder / "test_suite.py").write_text(dedent(SUITE))
    (folder / "torch.py").write_text(dedent(TORCH).format(has_gpu))
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "tests"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-p", "gpu_session"]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_it_goes_on_past_a_crash_and_names_what_it_skips(tmp_path):
    results = tmp_path / "runs/gpu/tests.jsonl"
    (tmp_path / "crashes").touch()
    assert run_suite(tmp_path).returncode == run_suite(tmp_path).returncode == 9
    assert outcomes(results) == [("test_first[real-cuda]", "passed"), ("test_skip[real-cuda]", "skipped")]

    (tmp_path / "crashes").unlink()
    last = run_suite(tmp_path)
    assert last.returncode == 0 and outcomes(results)[-1] == ("test_crash[real-cuda]", "passed")
    assert "needs two: test_skip" in last.stdout and "1 had passed before" in last.stdout

    results.write_text(results.read_text().replace("Some GPU", "Another GPU"))
    assert "2 passed" in run_suite(tmp_path).stdout


def test_with_no_gpu_it_fails_and_does_not_skip_all(tmp_path):
    result = run_suite(tmp_path, has_gpu=False)
    assert result.returncode and "sees no CUDA device" in result.stderr


def test_the_command_runs_on_a_cpu_with_only_the_libraries_that_it_names(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({DONE_WITHOUT}))")
    flags = f"FLAGS=--device cpu --results={tmp_path}/tests.jsonl -k 'named_for and fp16_fused'"
    command = ["make", "test-gpu", f"PYTHON={sys.executable}", flags]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path), "MAKEFLAGS": ""}
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert [outcome for _, outcome in outcomes(tmp_path / "tests.jsonl")] == ["passed"]
