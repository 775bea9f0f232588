"""The UAI 2024 rule against the float64 reference."""

import numpy as np
import pytest
import reference
from helpers import Loop, Puppet, angles, events

from autodrop.weights import coordinates


@pytest.mark.parametrize(
    ("window", "warmup", "options"),
    [(1, 0, {}), (3, 4, {"factor": 0.5, "offload": True}), (4, 0, {"threshold": 2})],
)
def test_training_matches_the_reference(monkeypatch, window, warmup, options):
    monkeypatch.setattr(coordinates, "CPU_CHUNK", 16)
    loop = Loop(policy="smoothed", interval=window, warmup_steps=warmup, **options).run(warmup + 70 * window)
    rules = {name: value for name, value in options.items() if name != "offload"}
    expected_angles, scales = reference.smoothed(loop.before_controller[warmup:], window, **rules)
    history = loop.controller.history
    assert angles(history) == pytest.approx(expected_angles, abs=2e-3)
    assert [record["lr"] for record in history] == pytest.approx([0.1 * scale for scale in scales])
    assert len(events(history)) > 3


def test_defaults_drop_by_a_twentieth_after_thirteen_windows_and_leave_the_weights_alone(said):
    turns = np.arange(24 * 64 + 1) / 64
    circle = np.stack([np.cos(turns), np.sin(turns)], axis=1).astype(np.float32)
    puppet = Puppet(circle[0], policy="smoothed")
    assert np.array_equal([puppet.move_to(point) for point in circle[1:]], circle[1:])
    assert events(puppet.controller.history) == [13 * 64, 24 * 64]
    assert puppet.controller.get_last_lr() == pytest.approx([0.1 * 0.95**2])
    assert said()[-1].startswith(f"AutoDrop: step {24 * 64}: the rate drops from 0.095 to 0.090")


def test_non_finite_weights_cause_no_drop_and_measuring_recovers(warned):
    points = np.random.default_rng(0).normal(size=(61, 50))
    points[20, 3] = np.nan
    puppet = Puppet(points[0], policy="smoothed", interval=2, threshold=180)
    for point in points[1:]:
        puppet.move_to(point)
    assert events(puppet.controller.history) == [24 + 11 * 2]
    assert "NaN or infinite" in warned()


def test_observing_reports_each_saturation():
    loop = Loop(policy="smoothed", interval=1, threshold=180, observe=True).run(24)
    assert events(loop.controller.history, "saturated") == [13, 24]
    assert set(loop.rates) == {0.1}


@pytest.mark.parametrize(("options", "warning"), [({"delay": 3}, "no effect"), ({"total_steps": 800}, "step 832")])
def test_idle_settings_are_named(options, warning, warned):
    Loop(policy="smoothed", **options)
    assert warning in warned()
