"""Weights that an average must leave alone."""

import math

import numpy as np
import pytest
import torch
from helpers import Loop, Regressor, angles, events, flat


class OnTheSphere(Loop):
    def run(self, steps):
        for _ in range(steps):
            weights = self.model.first.weight.data
            weights /= weights.norm(dim=1, keepdim=True)
            super().run(1)
        return self


def test_a_drop_leaves_a_constrained_parameter_out():
    (drop,) = events(OnTheSphere(total_steps=200).run(200).controller.history)
    loop = OnTheSphere(total_steps=200).run(drop)
    is_kept, size = flat(loop.model) == loop.before_controller[-1], loop.model.first.weight.numel()
    assert is_kept[:size].all() and not is_kept[size:].any()


def test_and_so_does_the_running_average_also_after_a_resume():
    loop, resumed = OnTheSphere(keep_average=True).run(50), OnTheSphere(keep_average=True)
    resumed.model.load_state_dict(loop.model.state_dict())
    resumed.controller.load_state_dict(loop.controller.state_dict())
    for one in (loop, resumed):
        before, size = flat(one.model), one.model.first.weight.numel()
        with one.controller.averaged():
            is_kept = flat(one.model) == before
        assert is_kept[:size].all() and not is_kept[size:].any()


class BansAClass(Regressor):
    def __init__(self, bias):
        super().__init__()
        self.second.bias.data[2] = bias

    def forward(self, x, labels):
        logits = self.second(self.first(x).tanh())
        return {"loss": torch.nn.functional.cross_entropy(logits, labels[:, :2].argmax(1))}


@pytest.mark.parametrize("options", [{}, {"keep_average": True}, {"policy": "paper", "interval": 5, "threshold": 90}])
def test_a_weight_that_is_infinite_from_the_start_stays_so_and_changes_nothing(options, warned):
    infinite, finite = (
        Loop(BansAClass(bias), total_steps=200, **options).rehearse().run(200) for bias in (-math.inf, -1e4)
    )
    assert events(infinite.controller.history) == events(finite.controller.history) != []
    assert angles(infinite.controller.history) == pytest.approx(angles(finite.controller.history))
    assert np.array_equal(flat(infinite.model)[:-1], flat(finite.model)[:-1])
    assert flat(infinite.model)[-1] == -math.inf and "NaN" not in warned()
