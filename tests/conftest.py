import gc
import logging
import os
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

os.environ.update(HF_HUB_OFFLINE="1", OMP_NUM_THREADS="1", TOKENIZERS_PARALLELISM="false", WANDB_MODE="disabled")

os.environ.setdefault("DS_ACCELERATOR", "cpu")

import pytest
import torch
from accelerate.state import AcceleratorState, GradientState
from packaging.version import Version

torch.set_num_threads(1)
if find_spec("hypothesis"):  # `make test-gpu` runs without it
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )
    settings.load_profile("seeded")


def pytest_configure():
    for library in ("torch", "transformers"):
        installed = version(library)
        expected = os.environ.get(f"EXPECTED_{library.upper()}")
        if expected and not f"{installed}.".startswith(f"{expected}."):
            raise pytest.UsageError(f"these tests were meant for {library} {expected}, and found {installed}")
    if Version(version("accelerate")) < Version("1.15"):
        keep_the_epoch_on_a_resume()


def keep_the_epoch_on_a_resume():
    """Older Accelerate shuffles a resumed epoch as it did the first, which makes even plain Trainer inexact."""
    from accelerate import skip_first_batches

    def skip_within_the_epoch(loader, count):
        rest = skip_first_batches(loader, count)
        rest.iteration = loader.iteration
        return rest

    import_module("transformers.trainer").skip_first_batches = skip_within_the_epoch


def pytest_collection_finish():
    gc.freeze()  # Trainer collects garbage at each start, which is slow with all the libraries in view


@pytest.fixture(autouse=True)
def fresh_accelerate_state():
    environment = dict(os.environ)
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
    os.environ.clear()
    os.environ.update(environment)


@pytest.fixture(autouse=True)
def usual_log_level():
    """Scripts that tests run in this process may turn AutoDrop's logger down."""
    logging.getLogger("autodrop").setLevel(logging.INFO)


@pytest.fixture
def image_example(monkeypatch, tmp_path):
    """Makes the modules of examples/image_classification importable, as they are to its scripts."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples/image_classification")
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr("datasets.config.SLEEP_TIME_ON_THREADS_SHUTDOWN", 0, raising=False)  # after each stream


@pytest.fixture
def said(caplog):
    """AutoDrop's log lines so far, at one level or at all."""

    def lines(level=None):
        records = [record for record in caplog.records if record.name == "autodrop"]
        return [record.getMessage() for record in records if level in (None, record.levelno)]

    return lines


@pytest.fixture
def warned(said):
    return lambda: "\n".join(said(logging.WARNING))
