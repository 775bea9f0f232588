"""An average beside layers, optimizers, constraints and caches that also touch the weights."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from helpers import Loop, Recorder, Regressor, batch, events, flat, logged, make_trainer
from schedulefree import AdamWScheduleFree
from torch import nn
from transformers import Trainer, TrainerCallback

from autodrop import AutoDrop


class Merging(nn.Linear):
    """In evaluation mode, its adapter is a part of its frozen weight."""

    def __init__(self):
        super().__init__(5, 7)
        self.requires_grad_(False)
        self.adapter = nn.Parameter(torch.zeros(7, 5))

    def train(self, mode=True):
        if mode != self.training:
            self.weight.data += -self.adapter.data if mode else self.adapter.data
        return super().train(mode)

    def forward(self, x):
        return nn.functional.linear(x, self.weight + self.adapter * self.training, self.bias)


def merging_model():
    model = Regressor()
    model.first = Merging()
    return model


def loss_of(model):
    return model(**batch(0, 8))["loss"].item()


@pytest.mark.parametrize("evaluates_before", [False, True])
@pytest.mark.parametrize("evaluates_after", [False, True])
def test_a_layer_that_merges_in_eval_is_evaluated_with_the_average_and_keeps_its_base(
    evaluates_before, evaluates_after
):
    loop = Loop(merging_model(), keep_average=True).run(20)
    model, base = loop.model, loop.model.first.weight.clone()
    with loop.controller.averaged():
        of_the_average = loss_of(model)
    of_the_weights = loss_of(model)
    assert of_the_average != pytest.approx(of_the_weights, rel=1e-3)
    model.train(not evaluates_before)
    with loop.controller.averaged():
        assert (model.first.training, loss_of(model)) == (not evaluates_before, pytest.approx(of_the_average))
        model.train(not evaluates_after)
    assert (model.first.training, loss_of(model)) == (not evaluates_after, pytest.approx(of_the_weights))
    torch.testing.assert_close(model.train().first.weight, base)


def test_and_trainer_ends_with_the_model_that_it_evaluated(tmp_path):
    model = merging_model()
    base = model.first.weight.clone()
    trainer = make_trainer(tmp_path, [AutoDrop(keep_average=True)], model, eval_strategy="steps", eval_steps=5)
    trainer.train()
    assert loss_of(model) == pytest.approx(logged(trainer, "eval_loss")[-1])
    torch.testing.assert_close(model.train().first.weight, base)


def test_an_optimizer_that_moves_the_weights_in_eval_trains_as_without_the_average(tmp_path, warned):
    def run(**options):
        model, recorder = Regressor(), Recorder()
        optimizers = {"optimizers": (AdamWScheduleFree(model.parameters(), lr=0.05), None)}
        arguments = {"eval_strategy": "steps", "eval_steps": 5, "lr_scheduler_type": "constant"}
        callbacks = [AutoDrop(observe=True, interval=20, **options), recorder]
        trainer = make_trainer(tmp_path, callbacks, model, trainer_options=optimizers, **arguments)
        trainer.train()
        return trainer, recorder.points[1:]

    trainer, path = run(keep_average=True)
    assert np.array_equal(path, run()[1])
    assert trainer.evaluate()["eval_loss"] == logged(trainer, "eval_loss")[-2]
    np.testing.assert_allclose(flat(trainer.model), reference.running_average(path), atol=1e-6)
    assert not {"train", "eval"} & vars(trainer.optimizer.optimizer).keys()
    assert warned() == ""


@pytest.mark.parametrize("options", [{"keep_average": True}, {"policy": "paper", "threshold": 180, "delay": 3}])
def test_an_open_autocast_computes_with_the_weights_that_are_in_the_model(options):
    loop = Loop(interval=1, **options).run(4)
    loop.model(**batch(4))["loss"].backward()
    loop.optimizer.step()

    def fresh_loss():
        with torch.autocast("cpu", cache_enabled=False):
            return loss_of(loop.model)

    with torch.autocast("cpu"):
        before = loss_of(loop.model)
        loop.controller.step()
        if "keep_average" in options:
            with loop.controller.averaged():
                inside = loss_of(loop.model)
        after = loss_of(loop.model)
    assert after == fresh_loss()
    if "keep_average" in options:
        with loop.controller.averaged():
            assert inside == fresh_loss() != before
    else:
        assert after != before


@pytest.mark.parametrize("options", [{"keep_average": True, "threshold": 0}, {"threshold": 180, "delay": 8}])
def test_pruned_weights_stay_zero(options):
    loop = Loop(policy="paper", interval=1, **options).run(8)
    weight = loop.model.first.weight
    mask = torch.ones_like(weight).flatten().index_fill(0, weight.abs().flatten().argsort()[:3], 0).view_as(weight)
    for values in (weight.data, loop.optimizer.state[weight]["momentum_buffer"]):
        values *= mask
    weight.register_hook(lambda gradient: gradient * mask)
    loop.run(2)
    if "keep_average" in options:
        trained = weight.clone()
        with loop.controller.averaged():
            assert torch.equal(weight != 0, mask.bool()) and not torch.equal(weight, trained)
    else:
        assert events(loop.controller.history) == [10]
        assert torch.equal(weight != 0, mask.bool())


def test_a_weight_that_was_frozen_since_the_last_measurement_stays():
    loop = Loop(keep_average=True, warmup_steps=50).run(20)
    frozen = loop.model.first.weight.requires_grad_(False).clone()
    trained = loop.run(2).model.second.weight.clone()
    with loop.controller.averaged():
        assert torch.equal(loop.model.first.weight, frozen)
        assert not torch.equal(loop.model.second.weight, trained)


CONSTRAINTS = {
    "unit rows": lambda weight: weight.data.div_(weight.data.norm(dim=1, keepdim=True)),
    "a clamp": lambda weight: weight.detach().clamp_(-0.05, 0.05),
    "a fixed row": lambda weight: weight.data[0].fill_(0.5),
}


@pytest.mark.parametrize("keep_average", [True, False])
@pytest.mark.parametrize("comes_first", [True, False])
@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_a_constraint_that_an_average_may_break_is_found(tmp_path, constraint, comes_first, keep_average, said):
    class Constrains(TrainerCallback):
        def on_step_end(self, args, state, control, model, **_):
            CONSTRAINTS[constraint](model.first.weight)

    callbacks = [Constrains, AutoDrop(keep_average=keep_average)]
    make_trainer(tmp_path, callbacks if comes_first else callbacks[::-1]).train()
    assert " ".join(said()).count("something changes first.weight after each step") == 1


def test_a_generation_engine_has_the_average_for_evaluations_alone(tmp_path):
    class CopiesOnceAStep(Trainer):
        _last_loaded_step = -1

        def compute_loss(self, model, *args, **kwargs):
            if self.state.global_step != self._last_loaded_step:
                self._last_loaded_step, self.copy = self.state.global_step, flat(model)
            is_current.append(np.array_equal(self.copy, flat(model)))
            return super().compute_loss(model, *args, **kwargs)

    is_current, arguments = [], {"eval_strategy": "steps", "eval_steps": 10}
    make_trainer(tmp_path, [AutoDrop(keep_average=True)], trainer_class=CopiesOnceAStep, **arguments).train()
    assert is_current == [True] * 33


@pytest.mark.skipif(find_spec("trl") is None, reason="needs TRL")
def test_trl_still_notes_that_step_under_this_name():
    source = Path(find_spec("trl").origin).parent / "trainer/grpo_trainer.py"
    assert "self.state.global_step != self._last_loaded_step" in source.read_text(encoding="utf-8")
