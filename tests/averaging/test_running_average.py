"""`keep_average` and `averaged()` in a plain loop."""

import numpy as np
import pytest
import reference
import torch
from helpers import QUICK_PAPER, Loop, Normalised, Puppet, Regressor, batch, events, flat
from optimi import AdamW as KahanAdamW
from torch import nn

from autodrop import AutoDropController
from autodrop.weights import swap

POLICIES = {"auto": {"total_steps": 60}, "paper": QUICK_PAPER, "smoothed": {"policy": "smoothed", "interval": 2}}


def average_of(run):
    with run.controller.averaged():
        return flat(run.model)


def path_of(loop, steps):
    return [flat(loop.run(1).model) for _ in range(steps)]


def all_tensors(loop):
    kept = [value for state in loop.optimizer.state.values() for value in state.values() if torch.is_tensor(value)]
    return [tensor.clone() for tensor in (*loop.model.state_dict().values(), *kept)]


@pytest.mark.parametrize("options", [*POLICIES.values(), {"observe": True}, {"offload": True, "warmup_steps": 20}])
def test_it_is_the_weighted_mean_of_the_path(options):
    loop, path = Loop(keep_average=True, **options), []
    assert np.array_equal(average_of(loop), flat(loop.model))
    for steps in (1, 9, 50):
        path += path_of(loop, steps)
        np.testing.assert_allclose(average_of(loop), reference.running_average(path), atol=1e-6)


@pytest.mark.parametrize("steps", [500, 5000])
def test_its_memory_grows_with_the_run(steps):
    puppet = Puppet([0.0], keep_average=True, observe=True)
    for step in range(1, steps + 1):
        puppet.move_to([float(step > 0.92 * steps)])
    assert average_of(puppet)[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("policy", POLICIES)
def test_training_takes_the_same_course(policy):
    plain, averaging = Loop(**POLICIES[policy]), Loop(keep_average=True, **POLICIES[policy])
    for step in range(60):
        if step == 52:
            plain.controller.finish(8), averaging.controller.finish(8)
        plain.run(1), average_of(averaging.run(1))
    assert events(plain.controller.history)
    assert averaging.controller.history == plain.controller.history
    assert np.array_equal(flat(averaging.model), flat(plain.model))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_leaves_the_weights_the_optimizer_and_the_average_as_they_were(dtype, error):
    model = Regressor().to(dtype)
    loop = Loop(model, KahanAdamW(model.parameters(), lr=0.01), keep_average=True).run(30)
    before, saved = all_tensors(loop), loop.controller.state_dict()["tensors"]
    with pytest.raises(error), loop.controller.averaged():
        assert not torch.equal(model.first.weight, before[0])
        raise error
    assert all(map(torch.equal, all_tensors(loop), before))
    assert torch.equal(loop.controller.state_dict()["tensors"]["running.0/0"], saved["running.0/0"])


def test_the_average_of_half_precision_weights_is_kept_in_fp32():
    puppet = Puppet([1.0], torch.bfloat16, keep_average=True, observe=True)
    path = [puppet.move_to([1 + step % 2 / 128]) for step in range(99)]
    kept = puppet.controller.state_dict()["tensors"]["running.0/0"]
    assert kept.item() == pytest.approx(reference.running_average(path)[0], abs=1e-6)


def test_weights_of_any_shape_and_stride_are_swapped_in_pieces(monkeypatch):
    monkeypatch.setattr(swap, "ACCELERATOR_CHUNK", 5)
    model = nn.ParameterList([torch.zeros(2, 3, 2, 4), torch.zeros(()), torch.zeros(11), torch.zeros(0)])
    model.to(memory_format=torch.channels_last)
    optimizer, path = torch.optim.SGD(model.parameters(), lr=0.1), []
    controller = AutoDropController(model, optimizer, keep_average=True)
    for _ in range(20):
        for weights in model:
            weights.grad = torch.randn_like(weights)
        optimizer.step(), controller.step(), path.append(flat(model))
    with controller.averaged():
        np.testing.assert_allclose(flat(model), reference.running_average(path), atol=1e-6)
    assert np.array_equal(flat(model), path[-1])


def test_blocks_nest_and_outlast_the_controller():
    loop = Loop(keep_average=True).run(30)
    weights, average = flat(loop.model), average_of(loop)
    with loop.controller.averaged():
        assert np.array_equal(average_of(loop), average)
        assert np.array_equal(flat(loop.model), average)
        loop.controller.close()
    assert np.array_equal(flat(loop.model), weights)
    with pytest.raises(RuntimeError, match="closed"):
        average_of(loop)


def test_the_average_is_never_trained_on_or_saved_as_the_training_weights(tmp_path):
    loop = Loop(keep_average=True).run(5)
    controller, state = loop.controller, loop.controller.state_dict()
    actions = [loop.optimizer.step, controller.step, controller.state_dict, lambda: controller.load_state_dict(state)]
    with controller.averaged():
        for action in (*actions, lambda: controller.save_state(tmp_path), lambda: controller.load_state(tmp_path)):
            with pytest.raises(RuntimeError, match="Leave the block"):
                action()
    assert loop.run(1).controller.state_dict()["steps"] == 6


def test_averaged_needs_the_option():
    with pytest.raises(RuntimeError, match="keep_average=True"):
        average_of(Loop())


def resumed(loop, folder, **options):
    loop.controller.save_state(folder)
    other = Loop(type(loop.model)(), **options)
    other.controller.load_state(folder)
    other.model.load_state_dict(loop.model.state_dict())
    torch.save(loop.optimizer.state_dict(), folder / "optimizer.pt")
    other.optimizer.load_state_dict(torch.load(folder / "optimizer.pt"))
    other.step = loop.step
    return other


@pytest.mark.parametrize("step", [0, 7, 151])
def test_it_resumes_exactly(tmp_path, step):
    options = {"keep_average": True, **QUICK_PAPER}
    whole = Loop(Normalised(), **options).run(step)
    other = resumed(whole, tmp_path, **options)
    for steps in (0, 12):
        with whole.run(steps).controller.averaged(), other.run(steps).controller.averaged():
            assert all(map(torch.equal, whole.model.state_dict().values(), other.model.state_dict().values()))


def test_it_outlives_other_settings(tmp_path, warned):
    loop = Loop(keep_average=True, total_steps=100).run(30)
    other = resumed(loop, tmp_path, keep_average=True, total_steps=200)
    assert "cannot be continued exactly" in warned()
    assert np.array_equal(average_of(other), average_of(loop))


def test_it_can_be_switched_on_and_off_at_a_resume(tmp_path, warned):
    loop = Loop(**QUICK_PAPER).run(30)
    other = resumed(loop, tmp_path, keep_average=True, **QUICK_PAPER)
    path = path_of(other, 10)
    np.testing.assert_allclose(average_of(other), reference.running_average(path, first_step=31), atol=1e-6)
    last = resumed(other, tmp_path, **QUICK_PAPER).run(10)
    assert np.array_equal(flat(last.model), flat(loop.run(20).model))
    assert (last.controller.state_dict()["vectors"]["running"], warned()) == (0, "")


@pytest.mark.parametrize("warmup_steps", [0, 25])
def test_it_does_not_reach_across_a_reset_of_the_weights(warmup_steps, warned):
    loop = Loop(keep_average=True, policy="paper", interval=5, threshold=0, warmup_steps=warmup_steps).run(22)
    loop.model.load_state_dict(Regressor(seed=1).state_dict())
    assert np.array_equal(average_of(loop.run(1)), flat(loop.model))
    assert "may not fit the model" in warned()
    path = path_of(loop.run(1), 9)
    np.testing.assert_allclose(average_of(loop), reference.running_average(path, first_step=25), atol=1e-6)


def test_weights_loaded_ahead_of_the_first_step_are_no_reset(warned):
    loop = Loop(keep_average=True, warmup_steps=20)
    loop.model.load_state_dict(Regressor(seed=1).state_dict())
    path = path_of(loop, 30)
    np.testing.assert_allclose(average_of(loop), reference.running_average(path), atol=1e-6)
    assert warned() == ""


def test_it_starts_anew_when_other_weights_train():
    loop = Loop(keep_average=True, policy="paper", interval=5, threshold=0).run(19)
    loop.model.first.requires_grad_(False)
    frozen, path = loop.model.first.weight.clone(), path_of(loop, 10)
    with loop.controller.averaged():
        np.testing.assert_allclose(flat(loop.model), reference.running_average(path, first_step=20), atol=1e-6)
        assert torch.equal(loop.model.first.weight, frozen)


@pytest.mark.parametrize("batches_in_a_step", [1, 3])
def test_batch_norm_gets_the_average_of_the_batches_own_statistics(batches_in_a_step):
    loop, seen = Loop(Normalised(), keep_average=True, observe=True), []
    norm = loop.model.dropout
    norm.register_forward_pre_hook(lambda _, inputs: seen.append(torch.cat([inputs[0].mean(0), inputs[0].var(0)])))
    for step in range(60):
        for extra in range(1, batches_in_a_step):
            loop.model(**batch(1000 * extra + step))
        loop.run(1)
    by_step = torch.stack(seen).detach().view(60, batches_in_a_step, -1).numpy()
    expected = reference.running_average(np.average(by_step, 1, 0.9 ** np.arange(batches_in_a_step)[::-1]))
    before = all_tensors(loop)
    with loop.controller.averaged():
        np.testing.assert_allclose(torch.cat([norm.running_mean, norm.running_var]), expected, atol=1e-5)
        loop.model(**batch(0))
    assert all(map(torch.equal, all_tensors(loop), before))


def test_frozen_batch_norm_keeps_its_statistics():
    model = Normalised()
    model.dropout.eval().running_var.fill_(0.3)
    with Loop(model, keep_average=True).run(20).controller.averaged():
        assert torch.equal(model.dropout.running_var, torch.full((7,), 0.3))
