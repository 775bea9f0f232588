"""Checkpoints that released code wrote, kept in tests/fixtures. Never write a fixture again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from helpers import HELD, Normalised, Puppet, Recorder, angles, events, flat, make_trainer, rows
from safetensors import safe_open
from transformers import TrainerCallback

from autodrop import AutoDrop, summarize

FIXTURES = Path(__file__).parents[1] / "fixtures"
POINTS = np.sin(np.arange(61.0)[:, None] ** 2 * np.arange(1.0, 13.0)).astype(np.float32)
POINTS[0] = 1
OPEN_ENDED = {"interval": 1, "threshold": 180, "delay": 3, "warmup_steps": 2}
KNOWN_LENGTH = {"total_steps": 40, "threshold": 180, "delay": 3, "warmup_steps": 2}
# Each fixture's options. It was saved after POINTS[1], POINTS[2], ... up to its own step.
RUNS = {
    "format-1/paper": {"policy": "paper", **OPEN_ENDED},
    "format-1/auto": OPEN_ENDED,
    "format-1/auto-holding": KNOWN_LENGTH,
    "format-1/auto-ramping": KNOWN_LENGTH,
    "format-2/auto": {"total_steps": 200, "warmup_steps": 2},
    "format-2/smoothed": {"policy": "smoothed", "interval": 3, "threshold": 180},
    "format-3/auto": {"total_steps": 100, "max_lr": 1},
    "format-3/paper": {"policy": "paper", **OPEN_ENDED},
    "format-4/finishing": {"keep_average": True, "early_drop": False},
    "format-5/finishing": {"keep_average": True, "early_drop": False},
    "format-5/climbing": {"total_steps": 100, "max_lr": 1},
    "format-7/averaging": {"keep_average": True, "recover": True, **KNOWN_LENGTH},
    "format-8/averaging": {"keep_average": True, **KNOWN_LENGTH},
}


def resume(name, last_step):
    """The saved state, the puppet that went on from it, and its weights after each step."""
    saved = json.loads((FIXTURES / name / "autodrop/state.json").read_text())
    puppet = Puppet(POINTS[0], **RUNS[name])
    puppet.controller.load_state(FIXTURES / name)
    assert puppet.controller.history == saved["history"]
    vectors = {kind: count for kind, count in saved["vectors"].items() if count}
    assert {kind: count for kind, count in puppet.controller.state_dict()["vectors"].items() if count} == vectors
    return saved, puppet, {step: puppet.move_to(POINTS[step]) for step in range(saved["steps"] + 1, last_step + 1)}


@pytest.mark.parametrize("name", ["format-1/paper", "format-2/smoothed", "format-3/paper", "format-8/averaging"])
def test_run_goes_on_as_if_never_stopped(name, warned):
    saved, resumed, weights = resume(name, 60)
    assert "cannot be continued" not in warned()
    whole = Puppet(POINTS[0], **RUNS[name])
    expected = [whole.move_to(point) for point in POINTS[1:]]
    np.testing.assert_allclose(list(weights.values()), expected[saved["steps"] :], atol=1e-6)
    assert angles(resumed.controller.history) == pytest.approx(angles(whole.controller.history), abs=1e-4)
    ours, theirs, before = (
        [(record["step"], record["event"]) for record in history if record["event"]]
        for history in (resumed.controller.history, whole.controller.history, saved["history"])
    )
    assert ours == theirs != before
    assert resumed.controller.get_last_lr() == pytest.approx(whole.controller.get_last_lr())


def test_format_7_completes_its_average_and_goes_back_to_its_good_weights():
    saved, puppet, _ = resume("format-7/averaging", 40)
    assert events(puppet.controller.history)[0] > saved["steps"]
    _, puppet, _ = resume("format-7/averaging", saved["steps"])
    puppet.model["w"].data.fill_(np.nan)
    puppet.optimizer.step()
    puppet.controller.step(1.0)
    assert np.array_equal(flat(puppet.model), saved_vector("format-7/averaging", "good")[1])


def saved_vector(name, kind):
    with safe_open(FIXTURES / name / "autodrop/tensors-0.safetensors", "np") as file:
        (names,) = json.loads(file.get_tensor("index").tobytes())["blocks"][kind]
        return names, file.get_tensor(f"{kind}.0/0")


@pytest.mark.parametrize("loads_the_model_last", [False, True])
def test_a_ladder_goes_on_from_its_best_weights(loads_the_model_last, warned):
    puppet = Puppet(POINTS[6], total_steps=100)
    puppet.controller.load_state(FIXTURES / "format-6/searching")
    if loads_the_model_last:
        puppet.model.load_state_dict({"w": torch.from_numpy(POINTS[6])})
    assert puppet.controller.get_last_lr() == [0.1]
    assert np.array_equal(flat(puppet.model), saved_vector("format-6/searching", "best")[1])
    for point in POINTS[7:]:
        puppet.move_to(point)
    assert puppet.controller.state_dict()["vectors"]["best"] == 0
    (line,) = warned().splitlines()
    assert "did not call controller.rehearse" in line


def resumed_trainer(folder, name, lr, *callbacks, **options):
    """Trainer's own files are made here, as they are pickles of one release."""
    step = json.loads((FIXTURES / name / "autodrop/state.json").read_text())["steps"]
    given = {"max_steps": 150, "learning_rate": lr, "warmup_steps": 15, "per_device_train_batch_size": 16}
    make_trainer(folder, [], Normalised(), rows(1200), save_strategy="steps", save_steps=step, **given).train()
    shutil.copytree(FIXTURES / name, folder / f"checkpoint-{step}", dirs_exist_ok=True)
    trainer = make_trainer(folder, [AutoDrop(recover=True, **options), *callbacks], Normalised(), rows(1200), **given)
    trainer.train(resume_from_checkpoint=str(folder / f"checkpoint-{step}"))
    return trainer


@pytest.mark.parametrize("early_drop", [True, False])
@pytest.mark.parametrize(("name", "lr"), [("format-6/trainer-too-high", 3.0), ("format-6/trainer-right", 0.01)])
def test_under_trainer_also_at_a_sound_rate(tmp_path, name, lr, early_drop):
    names, best = saved_vector(name, "best")

    class First(TrainerCallback):
        def on_train_begin(self, args, state, control, model, optimizer, **_):
            self.weights = np.concatenate([model.get_parameter(name).detach().flatten() for name in names])
            self.has_moments = any(state["exp_avg"].any() for state in optimizer.state.values())

    trainer = resumed_trainer(tmp_path, name, lr, first := First(), early_drop=early_drop)
    assert np.array_equal(first.weights, best) and not first.has_moments
    assert 0.005 <= summarize(tmp_path)["found_lr"] < 0.1
    assert trainer.evaluate(rows(1200))["eval_loss"] < 1.1


def test_a_rate_that_a_ladder_lowered_stays_lowered(tmp_path, warned):
    recorder = Recorder()
    resumed_trainer(tmp_path, "format-6/trainer-lowered", 3.0, recorder)
    assert recorder.rates[0] == pytest.approx(0.022) and recorder.rates[-1] < 0.001
    assert summarize(tmp_path)["verdict"][0] == "You gave the rate 3, and the run used 0.022."
    assert warned() == ""


@pytest.mark.parametrize("name", ["format-3/auto", "format-5/climbing"])
def test_a_climb_goes_on_at_the_users_rate(name, warned):
    saved, puppet, _ = resume(name, 60)
    assert saved["policy"]["climb"]["level"] < 1
    assert puppet.controller.history[len(saved["history"])]["lr"] == 0.1 * HELD
    assert events(puppet.controller.history) and "cannot be continued" not in warned()


@pytest.mark.parametrize(("total_steps", "rate"), [(100, 0), (200, 0.1)])
def test_format_4_stays_as_it_ended_unless_it_is_given_more_steps(total_steps, rate):
    controller = Puppet(POINTS[0], total_steps=total_steps, early_drop=False).controller
    controller.load_state(FIXTURES / "format-4/ended")
    assert (controller.is_finished, controller.get_last_lr()) == (not rate, [rate])


@pytest.mark.parametrize("name", ["format-4/finishing", "format-5/finishing"])
def test_a_ramp_is_completed_and_the_running_average_kept(name):
    saved, puppet, weights = resume(name, 50)  # finish(20) was called after step 30
    assert (saved["steps"], puppet.controller.is_finished, puppet.controller.get_last_lr()) == (33, True, [0])
    np.testing.assert_allclose(weights[35], reference.weighted_mean(POINTS[32:36]), atol=1e-6)
    with puppet.controller.averaged():
        expected = reference.running_average([*POINTS[1:34], *weights.values()])
        np.testing.assert_allclose(flat(puppet.model), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["format-2/auto", "format-2/smoothed"])
def test_format_2_state_dict_loads_as_its_folder_does(name):
    saved, from_folder, _ = resume(name, 60)
    with safe_open(FIXTURES / name / "autodrop" / saved["files"][0]["name"], "pt") as file:
        regions, keys = json.loads(file.metadata()["index"])["regions"], file.keys()
        tensors = {key: file.get_tensor(key) for key in keys}
    puppet = Puppet(POINTS[0], **RUNS[name])
    puppet.controller.load_state_dict({**saved, "regions": regions, "tensors": tensors})
    for point in POINTS[saved["steps"] + 1 :]:
        puppet.move_to(point)
    assert puppet.controller.history == from_folder.controller.history


def test_format_2_auto_goes_on_at_its_rate_and_does_not_climb(warned):
    saved, puppet, weights = resume("format-2/auto", 40)
    assert (saved["steps"], saved["vectors"]) == (15, {"trajectory": 8, "average": 1})
    assert np.array_equal(list(weights.values()), POINTS[16:41])  # the copy of its first weights is not loaded
    assert angles(puppet.controller.history) == pytest.approx(reference.span_angles(POINTS[:41:2])[1:], abs=1e-4)
    assert {(record["lr"], record["event"]) for record in puppet.controller.history} == {
        (0.1, None),
        (0.1 * HELD, None),
    }
    assert puppet.controller.state_dict()["vectors"]["average"] == 0
    assert warned() == ""


def test_format_1_auto_finishes_its_open_window(warned):
    _, puppet, weights = resume("format-1/auto", 16)
    np.testing.assert_allclose(weights[16], reference.weighted_mean(POINTS[14:17]), atol=1e-6)
    assert puppet.controller.get_last_lr() == [0.05]
    assert warned() == ""


def test_format_1_auto_lengthens_its_spans_from_the_saved_snapshots(warned):
    saved, puppet, _ = resume("format-1/auto-holding", 40)
    assert (saved["steps"], saved["vectors"]["trajectory"]) == (8, 6)
    expected = reference.span_angles(POINTS[3:29].astype(float))[5:]
    assert angles(puppet.controller.history)[6:26] == pytest.approx(expected, abs=1e-4)
    # The spans are whole at step 23, and six angles over them are needed.
    assert events(puppet.controller.history, "saturated") == [28]
    assert puppet.controller.get_last_lr() == [0]
    assert warned() == ""


def test_format_1_auto_stays_on_its_ramp(warned):
    _, puppet, _ = resume("format-1/auto-ramping", 30)
    assert events(puppet.controller.history) == [16]
    assert puppet.controller.get_last_lr() == pytest.approx([0.1 * 10 / 25])
    assert warned() == ""
