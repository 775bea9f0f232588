"""The warning that policy "paper" gives when its threshold is far under the noise of the angle."""

import math
import re

import numpy as np
import pytest
from helpers import Puppet, events

from autodrop.reporting.threshold import threshold_for

PAPER = {"policy": "paper", "interval": 1, "delay": 2, "total_steps": 200}
# Of the narrow network on CIFAR-10.
FIRST_EPOCHS = [74.0, 71.9, 76.2, 81.5, 85.5, 88.8, 92.2, 96.2, 97.5, 97.3, 97.0, 101.8, 100.5]


def walk(degrees, **options):
    """A path in the plane that turns by these angles."""
    puppet, point, heading = Puppet([0.0, 0.0], **{**PAPER, **options}), np.zeros(2), 0.0
    for turn in [0, *degrees]:
        heading += math.radians(turn)
        point = puppet.move_to(point + np.array([math.cos(heading), math.sin(heading)]))
    return puppet.controller


def level(count, deviation, seed=0):
    return 105 + deviation * np.random.default_rng(seed).standard_normal(count)


def test_the_named_threshold_is_met_in_time_where_the_default_is_not(said):
    late = {"default": 0, "named": 0}
    for seed in range(10):
        turns, before = level(63, 3.0, seed), len(said())
        late["default"] += not events(walk(turns).history, "saturated")
        for named in re.findall(r"with threshold=([\d.]+)", "\n".join(said()[before:])):
            late["named"] += not events(walk(turns, threshold=named).history, "saturated")
    assert late["default"] >= 6
    assert sum("noise moves it" in line for line in said()) >= late["default"]
    assert late["named"] == 0


def test_it_warns_once_with_the_noise_that_it_saw(warned):
    walk([105, 105.5] * 20)
    assert warned().count("noise moves it") == 1
    assert "step 14: the angle has levelled off, but noise moves it by about 0.5°" in warned()
    assert "within the next 50" in warned()
    assert "with threshold=0.09, or" in warned()


def test_it_names_the_cap_too_where_that_is_in_the_way(warned):
    walk([105, 105.5] * 8, max_threshold=0.02)
    assert "threshold=0.09 and max_threshold=0.09" in warned()


@pytest.mark.parametrize(
    ("turns", "options"),
    [
        pytest.param(60 + 10 * np.sqrt(np.arange(30)), {}, id="the angle still rises"),
        pytest.param(FIRST_EPOCHS, {}, id="it rises with dips"),
        pytest.param([105, 105.05] * 15, {}, id="the noise is small"),
        pytest.param([105, 105.5] * 15, {"total_steps": 2000}, id="the run is long"),
        pytest.param([105, 105.5] * 15, {"threshold": 0}, id="no drop is wanted"),
        pytest.param([105, 105.5] * 15, {"min_lr": 0.1}, id="no drop is possible"),
        pytest.param([105, 105.5] * 15, {"policy": "smoothed", "threshold": 0.001}, id="another policy"),
    ],
)
def test_it_is_silent_when(turns, options, warned):
    walk(turns, **options)
    assert "noise moves it" not in warned()


@pytest.mark.parametrize("chance", [0.5, 0.99])
def test_the_chance_is_that_of_a_simulation(chance):
    changes = np.abs(np.diff(np.random.default_rng(0).standard_normal((4000, 51))))
    threshold = threshold_for(chance, np.median(changes), 50)
    assert (changes.min(axis=1) < threshold).mean() == pytest.approx(chance, abs=0.03)
