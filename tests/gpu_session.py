"""The plugin of `make test-gpu`. It picks one device's tests, notes each result at once, and goes on after a stop."""

import hashlib
import json
from importlib.metadata import version
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
LIBRARIES = ("torch", "transformers", "accelerate", "peft")


def pytest_addoption(parser):
    parser.addoption("--device", choices=("cuda", "cpu"), default="cuda", help="cpu runs the tests that need no GPU")
    parser.addoption("--results", type=Path, default=Path("runs/gpu/tests.jsonl"), help="gets a line for each result")


def pytest_configure(config):
    if config.option.device == "cuda" and not torch.cuda.is_available():
        raise pytest.UsageError(f"torch {torch.__version__} sees no CUDA device. To do without, give --device cpu.")
    config.pluginmanager.register(Session(config.option.device, config.option.results))


def hash_of_the_code():
    files = sorted(file for folder in ("src", "tests", "examples") for file in (ROOT / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class Session:
    def __init__(self, device, path):
        self.is_real, self.path = device == "cuda", path
        name = torch.cuda.get_device_name() if self.is_real else "CPU"
        libraries = ", ".join(f"{library} {version(library)}" for library in LIBRARIES)
        self.setting = f"{name}, {libraries}, code {hash_of_the_code()}"  # a pass under any other says nothing
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        lines = [json.loads(line) for line in path.read_text().splitlines()]
        self.earlier = {line["test"]: line["outcome"] for line in lines if line["setting"] == self.setting}
        self.passed_earlier = 0

    def note(self, test, outcome, **more):
        with self.path.open("a") as file:
            file.write(json.dumps({"test": test, "outcome": outcome, **more, "setting": self.setting}) + "\n")

    def pytest_report_header(self):
        return self.setting

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, config, items):
        ours = [item for item in items if ("real-" in item.name) == self.is_real]
        due = [item for item in ours if self.earlier.get(item.nodeid) != "passed"]
        self.passed_earlier = len(ours) - len(due)
        config.hook.pytest_deselected(items=[item for item in items if item not in due])
        # One that hung, crashed or left the device unusable must not keep the others from their turn again.
        first_trouble = next((test for test, outcome in self.earlier.items() if outcome in ("begun", "failed")), None)
        items[:] = sorted(due, key=lambda item: item.nodeid == first_trouble)

    def pytest_runtest_logstart(self, nodeid):
        self.note(nodeid, "begun")

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.note(report.nodeid, report.outcome, seconds=round(report.duration, 2), text=report.longreprtext)

    def pytest_sessionfinish(self, session, exitstatus):
        if exitstatus == pytest.ExitCode.NO_TESTS_COLLECTED and self.passed_earlier:
            session.exitstatus = pytest.ExitCode.OK

    def pytest_terminal_summary(self, terminalreporter):
        skipped = {}
        for report in terminalreporter.stats.get("skipped", ()):
            reason, test = report.longrepr[2], report.nodeid.partition("::")[2].partition("[")[0]
            skipped.setdefault(reason, {})[test] = None
        for reason, tests in skipped.items():
            terminalreporter.line(f"{reason}: {', '.join(tests)}")
        terminalreporter.line(f"{self.passed_earlier} had passed before. Delete {self.path} to run those again.")
