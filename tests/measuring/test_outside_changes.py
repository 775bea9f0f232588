"""Weights that something other than the optimizer changes."""

import copy

import numpy as np
import pytest
import reference
import torch
from helpers import Regressor, events, flat, sgd, stepping, train
from torch import nn

from autodrop import AutoDropController

POLICIES = {
    "paper": {"policy": "paper", "interval": 4, "threshold": 180, "delay": 4},
    "auto": {"total_steps": 100, "interval": 4},
}
INSIDE_A_WINDOW = {"paper": 18, "auto": 74}


def run(options, action=None, at=(), steps=100, lr=0.02):
    """The history, and the weights after each step on both sides of the controller's turn."""
    model, optimizer = sgd((lr,))
    controller, before, after = AutoDropController(model, optimizer, **options), {}, {}

    def after_step(index):
        before[index + 1] = flat(model)
        controller.step()
        after[index + 1] = flat(model)
        if index + 1 in at:
            with torch.no_grad():
                action(model, optimizer)

    train(model, optimizer, steps, after_step)
    return controller.history, before, after


def grow(model, optimizer):
    for parameter, dimension in ((model.first.weight, 0), (model.first.bias, 0), (model.second.weight, 1)):
        parameter.data, parameter.grad = torch.cat([parameter.data, parameter.data / 9], dimension), None
    optimizer.state.clear()


def replace(model, optimizer):
    model.second.bias = optimizer.param_groups[0]["params"][-1] = nn.Parameter(torch.ones(3))


CHANGES = {
    "reset": lambda model, _: model.second.reset_parameters(),
    "one small tensor zeroed": lambda model, _: model.second.bias.zero_(),
    "load": lambda model, _: model.load_state_dict(Regressor(seed=5).state_dict()),
    "through data": lambda model, _: model.second.weight.data.normal_(),
    "new data": lambda model, _: setattr(model.second.bias, "data", -model.second.bias.data),
    "new parameter": replace,
    "new shape": grow,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("policy", POLICIES)
def test_old_weights_stay_out_of_the_average(policy, change, said):
    at = INSIDE_A_WINDOW[policy]
    undisturbed, _, _ = run(POLICIES[policy])
    assert next(record["step"] for record in undisturbed if record["event"]) < at - 4 < at < events(undisturbed)[0]
    history, before, after = run({**POLICIES[policy], "recover": False}, CHANGES[change], [at])
    drop = events(history)[0]
    snapshots = [before[step] for step in range(drop - 12, drop + 1, 4) if step > at]
    np.testing.assert_allclose(after[drop], reference.weighted_mean(snapshots), atol=1e-6)
    (line,) = [line for line in said() if "measuring restarts" in line]
    assert f"step {at + 2}:" in line


@pytest.mark.parametrize("change", ["load", "new shape"])
def test_smoothed_restarts_too(change, said):
    run({"policy": "smoothed", "interval": 4}, CHANGES[change], [21], steps=40)
    assert len([line for line in said() if "measuring restarts" in line]) == 1


def swap_out_and_back(model, _):
    own = copy.deepcopy(model.state_dict())
    model.load_state_dict(Regressor(seed=5).state_dict())
    model.load_state_dict(own)


@pytest.mark.parametrize(
    ("action", "at"),
    [
        (swap_out_and_back, [18]),
        (lambda model, _: model.double().float(), [18]),
        (lambda model, _: model.first.weight.clamp_(-9, 9), range(1, 100)),
    ],
    ids=["an EMA is evaluated", "moved and moved back", "clamped at every step"],
)
def test_writes_that_change_nothing_restart_nothing(action, at, warned):
    assert run(POLICIES["paper"], action, at)[0] == run(POLICIES["paper"])[0]
    assert warned() == ""


def test_harmless_write_in_every_interval_does_not_stop_measuring():
    history, _, _ = run({**POLICIES["paper"], "interval": 10}, swap_out_and_back, range(5, 100, 10))
    assert events(history) == [70]


def test_resets_in_every_interval_do_not_put_the_ramp_off(said):
    history, before, after = run(POLICIES["auto"], CHANGES["reset"], range(2, 100, 4))
    assert events(history) == [80]
    assert np.array_equal(after[80], before[80])
    assert len(said(30)) == 1


def test_load_ahead_of_the_first_step_is_the_start(said):
    model, optimizer = sgd()
    controller = AutoDropController(model, optimizer, policy="paper", interval=1)
    model.load_state_dict(Regressor(seed=5).state_dict())
    points = [flat(model)]
    train(model, optimizer, 3, stepping(controller), lambda _: points.append(flat(model)))
    assert [record["angle"] for record in controller.history] == pytest.approx(reference.span_angles(points, 1))
    assert any("ahead of the first step" in line for line in said())


@pytest.mark.parametrize("change", ["one small tensor zeroed", "new shape"])
def test_change_just_ahead_of_a_save_is_not_forgotten(change, tmp_path):
    model, optimizer = sgd((0.02,))
    controller = AutoDropController(model, optimizer, **POLICIES["paper"])
    train(model, optimizer, 18, stepping(controller))
    with torch.no_grad():
        CHANGES[change](model, optimizer)
    controller.save_state(tmp_path)
    other = copy.deepcopy((model, optimizer))
    resumed = AutoDropController(*other, **POLICIES["paper"])
    resumed.load_state(tmp_path)
    train(model, optimizer, range(18, 50), stepping(controller))
    train(*other, range(18, 50), stepping(resumed))
    assert resumed.history == controller.history
    assert events(resumed.history) == [44]


def test_snapshots_survive_a_change_of_type():
    history, before, after = run(
        POLICIES["paper"], lambda model, optimizer: (model.double(), optimizer.state.clear()), [18]
    )
    assert events(history)[0] == 24
    np.testing.assert_allclose(after[24], reference.weighted_mean([before[s] for s in (12, 16, 20, 24)]), atol=1e-6)
