"""The saved state itself."""

import copy
import json
import os
import re
import tempfile

import numpy as np
import pytest
import torch
from helpers import QUICK_PAPER, Loop, Puppet, Regressor, angles, events, flat
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from autodrop.checkpoint import schema
from autodrop.weights import sample as sampling


def continued(loop, **options):
    """A new loop with the model and optimizer of `loop`, and a controller that has loaded nothing."""
    other = Loop(Regressor(seed=1).to(loop.model.first.weight.dtype), **options)
    other.model.load_state_dict(loop.model.state_dict())
    other.optimizer.load_state_dict(copy.deepcopy(loop.optimizer.state_dict()))
    other.step = loop.step
    return other


@pytest.fixture
def saved(tmp_path):
    """A folder saved inside an averaging window."""
    loop = Loop(**QUICK_PAPER)
    while not events(loop.controller.history, "saturated"):
        loop.run(1)
    loop.controller.save_state(tmp_path)
    return tmp_path


def tensor_file(folder):
    (path,) = folder.glob("autodrop/*.safetensors")
    return path


@settings(max_examples=40)
@given(
    options=st.fixed_dictionaries(
        {
            "policy": st.sampled_from(["auto", "paper", "smoothed"]),
            "interval": st.integers(1, 3),
            "delay": st.integers(1, 4),
            "threshold": st.floats(5, 90),
            "total_steps": st.sampled_from([None, 40]),
            "warmup_steps": st.integers(0, 5),
            "observe": st.sampled_from([False, False, False, True]),
        }
    ),
    dtype=st.sampled_from([torch.float32, torch.bfloat16, torch.float64]),
    cut=st.integers(0, 39),
    sample=st.sampled_from([20, 2**18]),
    through_folder=st.booleans(),
)
@pytest.mark.slow
def test_saving_and_loading_at_any_point_changes_nothing(options, dtype, cut, sample, through_folder):
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        patch.setattr(sampling, "SAMPLE_SIZE", sample)
        first = Loop(Regressor().to(dtype), **options).run(cut)
        second = continued(first, offload=True, **options)
        state = first.controller.state_dict()
        first.controller.save_state(folder)
        first.run(40 - cut)  # must not reach into `state`
        if through_folder:
            second.controller.load_state(folder)
        else:
            second.controller.load_state_dict(state)
        second.run(40 - cut)
    assert second.controller.history == first.controller.history
    assert second.rates == first.rates[cut:]
    assert np.array_equal(flat(second.model), flat(first.model))


def test_state_dict_holds_only_what_a_safe_load_accepts(tmp_path):
    loop = Loop(**QUICK_PAPER).run(9)
    torch.save(loop.controller.state_dict(), tmp_path / "state.pt")
    other = continued(loop, **QUICK_PAPER)
    other.controller.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert other.run(9).controller.history == loop.run(9).controller.history


def flip_last_bit(data):
    return data[:-1] + bytes([data[-1] ^ 1])


@pytest.mark.parametrize(
    ("which", "damage", "cause"),
    [
        ("json", None, "missing"),
        ("json", lambda data: data[:100], "not valid JSON"),
        ("json", lambda data: b"", "not valid JSON"),
        ("json", lambda data: b"\xff\x00\xfe" * 9, "not valid JSON"),
        ("json", lambda data: b"[1]", "not AutoDrop's state"),
        ("json", lambda data: data.replace(b'"level": 1.0', b'"level": 7.0'), "checksum"),
        ("json", lambda data: data.replace(b'"format_version": 8', b'"format_version": 9'), "9 is newer"),
        ("tensors", None, "missing"),
        ("tensors", lambda data: data[:-4], "cut short"),
        ("tensors", lambda data: b"", "cut short"),
        ("tensors", flip_last_bit, "checksum"),
        ("tensors", lambda data: data.replace(b"crc32", b"crc33"), "damaged"),
    ],
)
def test_damage_names_the_file_and_the_cause_and_changes_nothing(saved, which, damage, cause):
    path = saved / "autodrop/state.json" if which == "json" else tensor_file(saved)
    if damage is None:
        path.unlink()
    else:
        path.write_bytes(damage(path.read_bytes()))
    loop = Loop(**QUICK_PAPER).run(3)
    with pytest.raises(ValueError, match=f"{re.escape(str(path))}: .*{cause}"):
        loop.controller.load_state(saved)
    assert loop.run(17).controller.history == Loop(**QUICK_PAPER).run(20).controller.history


@pytest.mark.parametrize("key", ["tensors", "schedule", "steps", "format_version"])
def test_damaged_dictionary_names_what_is_missing(key):
    state = Loop().controller.state_dict()
    del state[key]
    with pytest.raises(ValueError, match=f"state dictionary.*{key}"):
        Loop().controller.load_state_dict(state)


def test_folder_that_does_not_exist_is_an_error(tmp_path):
    with pytest.raises(FileNotFoundError, match="typo"):
        Loop().controller.load_state(tmp_path / "typo")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_saved_again_by_an_editor_reads_the_same(saved, encoding):
    path = saved / "autodrop/state.json"
    state = json.loads(path.read_text())
    path.write_text(json.dumps(state, indent=2, sort_keys=True, ensure_ascii=False), encoding, newline="\r\n")
    controller = Loop(**QUICK_PAPER).controller
    controller.load_state(saved)
    assert controller.history == state["history"] != []


def test_another_models_state_is_refused(saved):
    larger, smaller = Regressor(), Regressor()
    larger.dropout = nn.Linear(7, 7)
    smaller.second.bias = None
    causes = {"first.bias has the shape": Regressor(hidden=8), "no parameter dropout": larger, "second.bias": smaller}
    for cause, model in causes.items():
        with pytest.raises(ValueError, match=rf"state\.json: it was saved for another model: .*{cause}"):
            Loop(model, **QUICK_PAPER).controller.load_state(saved)


@pytest.mark.parametrize("failing_rename", [1, 2])
def test_save_that_fails_leaves_the_earlier_state_whole(saved, monkeypatch, failing_rename):
    before, renames, replace = (saved / "autodrop/state.json").read_text(), [], os.replace

    def flaky_replace(*paths):
        renames.append(paths)
        if len(renames) == failing_rename:
            raise OSError("No space left on device")
        replace(*paths)

    monkeypatch.setattr(os, "replace", flaky_replace)
    loop = Loop(**QUICK_PAPER).run(20)
    with pytest.raises(OSError, match="No space"):
        loop.controller.save_state(saved)
    other = Loop(**QUICK_PAPER).controller
    other.load_state(saved)
    assert other.history == json.loads(before)["history"]

    loop.controller.save_state(saved)
    assert sorted(path.suffix for path in (saved / "autodrop").iterdir()) == [".json", ".safetensors"]


def test_diverged_run_saves_valid_json(tmp_path):
    puppet = Puppet([0.0, 1.0], policy="paper", interval=1)
    for _ in range(3):
        puppet.move_to([np.nan, np.inf])
    puppet.controller.save_state(tmp_path)
    state = json.loads((tmp_path / "autodrop/state.json").read_text(), parse_constant=pytest.fail)
    assert angles(state["history"]) == [None] * 3


@pytest.mark.parametrize(
    ("change", "named"), [({"interval": 3}, "interval from 2 to 3"), ({"policy": "auto"}, "policy from 'paper'")]
)
def test_changed_settings_keep_the_rate_and_restart_measuring(change, named, warned):
    loop = Loop(**QUICK_PAPER).run(20)
    other = continued(loop, **{**QUICK_PAPER, **change})
    other.controller.load_state_dict(loop.controller.state_dict())
    assert named in warned()
    assert other.run(4).rates == loop.controller.get_last_lr() * 4
    assert other.rates[0] < 0.1
    assert angles(other.controller.history)[10:] == [None]


def test_drops_that_were_only_observed_do_not_carry_over(warned):
    loop = Loop(observe=True, **QUICK_PAPER).run(20)
    other = continued(loop, **QUICK_PAPER)
    other.controller.load_state_dict(loop.controller.state_dict())
    assert other.run(2).rates == [0.1, 0.1]
    assert "observe=True" in warned()


@pytest.mark.parametrize("cut", [5, 6, 9])
def test_resume_around_an_unfreezing(cut):
    def frozen():
        model = Regressor()
        model.first.requires_grad_(False)
        return model

    loop = Loop(frozen(), **QUICK_PAPER).run(5)
    loop.model.requires_grad_(True)
    loop.run(cut - 5)
    other = Loop(frozen(), **QUICK_PAPER)
    other.model.load_state_dict(loop.model.state_dict())
    other.optimizer.load_state_dict(copy.deepcopy(loop.optimizer.state_dict()))
    other.controller.load_state_dict(loop.controller.state_dict())
    other.model.requires_grad_(True)
    other.step = cut
    assert other.run(15).controller.history == loop.run(15).controller.history


@pytest.mark.parametrize("loaded_steps", [0, 2])
def test_checkpoint_without_state_does_not_take_a_warm_up_rate_for_the_peak(tmp_path, loaded_steps):
    def adam_loop():
        model = Regressor()
        return Loop(model, torch.optim.Adam(model.parameters(), lr=0.1), warmup_steps=4)

    loop = adam_loop()
    if loaded_steps:
        loop.optimizer.load_state_dict(adam_loop().run(loaded_steps).optimizer.state_dict())
    loop.controller.load_state(tmp_path)
    assert loop.run(6 - loaded_steps).rates == pytest.approx([0, 0.025, 0.05, 0.075, 0.1, 0.1][loaded_steps:])


def test_the_state_has_the_keys_of_the_schema_and_no_others():
    loop = Loop(keep_average=True).run(30)
    loop.controller.finish(20)
    state = loop.run(3).controller.state_dict()
    assert state.keys() - {"regions", "blocks", "tensors"} == schema.RunState.__annotations__.keys()
    for key, kind in {"schedule": schema.ScheduleState, "rate": schema.RateState}.items():
        assert state[key].keys() == kind.__annotations__.keys()
    assert state["schedule"]["ramp"].keys() == schema.RampState.__annotations__.keys()
    state["schedule"]["angles"] = [0.5, "high"]
    with pytest.raises(ValueError, match=r"damaged: schedule\.angles\[1\] is 'high'"):
        loop.controller.load_state_dict(state)
