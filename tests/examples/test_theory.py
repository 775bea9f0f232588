"""The theory examples, against the paper's closed forms."""

import math
import sys

import numpy as np
import pytest
import torch
from PIL import Image

from examples.theory import angle_model, noisy_quadratic
from examples.theory.angle_model import METHODS, MOMENTUM, AngleModel


@pytest.mark.parametrize(("rate", "degrees"), [(0.06, 118.23), (0.03, 103.28), (0.01, 94.33), (0.001, 90.43)])
def test_controller_measures_the_angle_and_loss_of_theorem_1(rate, degrees):
    assert noisy_quadratic.limit_angle(rate) == pytest.approx(degrees, abs=0.005)
    trace = noisy_quadratic.descend(rate, 1500, observe=True)
    assert trace.angles[700:].mean() == pytest.approx(degrees, abs=0.6)
    assert (trace.losses / noisy_quadratic.expected_losses(rate, 1500)).mean() == pytest.approx(1, abs=0.04)


def test_halving_reaches_the_floor_and_the_loss_that_belongs_to_it():
    trace = noisy_quadratic.descend(0.06, 6000, **noisy_quadratic.HALVING)
    assert list(dict.fromkeys(trace.rates)) == pytest.approx([0.06 / 2**n for n in range(6)] + [0.001])
    curvatures = noisy_quadratic.CURVATURES
    assert trace.losses[-1000:].mean() == pytest.approx(0.001 / 4 * (curvatures**2).sum(), rel=0.15)


@pytest.mark.parametrize("model", [AngleModel(), AngleModel(0.1, 0.05, 1e-3), AngleModel(0.66, 1.0, 0.05)], ids=str)
def test_gaps_solve_the_slope_equation_and_keep_to_lemma_1(model):
    rates = angle_model.stage_rates(40)
    gaps = np.array([model.gap(rate) for rate in rates])
    speeds = model.gamma * rates
    thresholds = np.minimum(model.threshold, speeds / 2)
    solved = np.sqrt(math.pi * (1 + model.epsilon * rates) / (2 * thresholds * speeds)) - 1 / speeds
    assert list(gaps) == list(np.ceil(solved))
    low, high = (math.sqrt(math.pi) - 1) / model.gamma, math.sqrt(2 * math.pi / 3 / model.threshold) / model.gamma
    assert model.kappas == pytest.approx((low, high))
    assert all(low <= gaps * rates) and all(gaps * rates <= high)
    assert low * 40 * 43 / 2 <= gaps.sum() <= high * 40 * 43 / 2


def test_slope_is_that_of_the_angle_which_rises_to_its_limit():
    model = AngleModel()
    assert model.slope(0.1, 30) == pytest.approx(np.diff(model.angle(0.1, np.array([29.999, 30.001])))[0] / 0.002)
    assert model.angle(0.1, np.array([0, 1e12])) == pytest.approx([0, math.pi / 2 * 1.05])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("heavy ball", {"lr": 0.02, "momentum": MOMENTUM}),
        ("Nesterov", {"lr": 0.02, "momentum": MOMENTUM, "nesterov": True}),
        ("gradient descent", {"lr": 0.02 / (1 - MOMENTUM)}),
    ],
)
def test_unified_momentum_is_torchs_sgd(method, options):
    point = torch.tensor([1.0, -2.0], dtype=torch.float64)
    optimizer = torch.optim.SGD([point], **options)
    for ours in angle_model.unified_momentum(point.numpy().copy(), np.tanh, np.full(30, 0.02), METHODS[method]):
        np.testing.assert_allclose(ours, point, atol=1e-12)
        point.grad = point.tanh()
        optimizer.step()


@pytest.mark.parametrize("s", METHODS.values())
def test_error_falls_and_stays_under_theorem_3(s):
    model, rates = AngleModel(), angle_model.stage_rates(40)
    errors = angle_model.least_errors(np.repeat(rates, [model.gap(rate) for rate in rates]), s, trials=20)
    bounds = angle_model.error_bound(model, np.arange(1, len(errors) + 1), s)
    assert all(errors[50:] < bounds[50:])
    assert errors[-1] < errors[len(errors) // 16] / 3  # about 1/√T
    low, high = model.kappas
    drops = math.sqrt(2000 / high) - 3
    terms = [
        0.9 * (math.sqrt(21) - 1) * (math.log(math.sqrt(2000 / low) + 1) - math.log(2)) / (low * 0.1 * drops),
        0.1 * 20 / (2 * low * drops),
        (2 * s * 0.9 + 1) * 2 * high * math.log(math.sqrt(2000 / low)) / (2 * 0.1 * low * drops),
    ]
    assert bounds[999] == pytest.approx(sum(terms))


def test_angle_model_draws_its_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["angle_model", "--output_dir", str(tmp_path)])
    monkeypatch.setattr(angle_model, "DROPS", 15)  # test_docs.py runs all
    angle_model.main()
    with Image.open(tmp_path / "angle_model.png") as picture:
        assert len(picture.getcolors(10**6)) > 50


def test_noisy_quadratic_refuses_too_few_steps_to_smooth(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["noisy_quadratic", "--steps", "20"])
    with pytest.raises(SystemExit):
        noisy_quadratic.main()
    assert "--steps 20 is not allowed: it must be above 20." in capsys.readouterr().err
