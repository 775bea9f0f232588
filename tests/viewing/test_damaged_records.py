"""A record that cannot be shown gets one line."""

import json
import os

import pytest
from helpers import make_trainer
from transformers import TrainerCallback

from autodrop import AutoDrop, summarize
from autodrop.cli import main


class AddsToTheLog(TrainerCallback):
    def on_epoch_end(self, args, state, control, **_):
        state.log_history.append({"epoch": state.epoch, "train_accuracy": 0.5})


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    make_trainer(folder := tmp_path_factory.mktemp("run"), [AutoDrop, AddsToTheLog], max_steps=100).train()
    return folder / "autodrop_run.json"


def test_an_entry_with_no_step_is_no_damage(record):
    assert summarize(record.parent)["steps"] == 100


def places(value, path=()):
    """Of a list, only its ends."""
    keys = list(value) if isinstance(value, dict) else {0, len(value) - 1} if value and isinstance(value, list) else ()
    for key in keys:
        yield (*path, key)
        yield from places(value[key], (*path, key))


@pytest.mark.parametrize(
    "wrong",
    ["text", None, [], [[]], {"a": 1}, -1, 10**10, 10**400, float("nan"), True],
    ids=lambda value: repr(value)[:12],
)
def test_any_wrong_value_is_shown_or_named(record, tmp_path, capsys, wrong):
    for *path, last in places(json.loads(record.read_text())):
        content = holder = json.loads(record.read_text())
        for key in path:
            holder = holder[key]
        holder[last] = wrong
        (tmp_path / record.name).write_text(json.dumps(content))
        for flags in ([], ["--json"]):
            try:
                main(["show", str(tmp_path), *flags])
            except SystemExit as stop:
                assert len(f"{stop.code}{capsys.readouterr().err}".strip().splitlines()) == 1, (path, last)


def test_gigabytes_of_zeros_are_not_read(record, tmp_path):
    (path := tmp_path / record.name).write_text(record.read_text())
    os.truncate(path, 2**36)
    with pytest.raises(ValueError, match=r"it has 68\.7 GB"):
        summarize(path)
