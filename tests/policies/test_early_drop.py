"""The early drop of the default policy, which takes back a start at far too high a rate."""

import copy

import numpy as np
import pytest
import reference
from helpers import Loop, Puppet, Regressor, events, flat, logged, make_trainer

from autodrop import AutoDrop
from autodrop.measuring import coordinates

SIZE = 2000


def walk(stride, steps=100, drift=0.0):
    """Each step is `stride` times the norm of the first point. Without drift, the halves meet at about 90°."""
    generator = np.random.default_rng(0)
    moves = stride * (generator.normal(size=(steps + 1, SIZE)) + drift)
    moves[0] = generator.normal(size=SIZE)
    return moves.cumsum(axis=0).astype(np.float32)


def follow(points, **options):
    puppet = Puppet(points[0], **{"total_steps": 1000, **options})
    return puppet.controller, [points[0], *map(puppet.move_to, points[1:])]


def holds_a_copy(controller):
    return any(key.startswith("average") for key in controller.state_dict()["tensors"])


@pytest.mark.parametrize(
    ("stride", "warmup", "snapshot", "drop"),
    [(0.1, 0, 10, 30), (0.04, 0, 40, 50), (0.1, 25, 25, 55), (5, 0, 10, 30)],
    ids=["at once", "once far out", "after twice the warm-up", "by a tenth at most"],
)
def test_weights_and_rate_shrink_by_how_far_the_run_was_thrown(stride, warmup, snapshot, drop, warned):
    points = walk(stride, steps=150)
    controller, after = follow(points, warmup_steps=warmup)
    factor = max(0.1, 0.25 / reference.distance(points[0], points[drop]))
    assert events(controller.history) == [drop]
    np.testing.assert_allclose(after[drop], (1 - factor) * points[snapshot] + factor * points[drop], atol=1e-5)
    assert controller.get_last_lr() == pytest.approx([0.1 * factor])
    assert controller.history[0]["step"] == warmup + 10
    assert not holds_a_copy(controller)
    assert f"took the weights {1 - factor:.0%} of the way back" in warned()


def loaded_after_the_controller_was_made():
    points = walk(0.001, steps=200)
    points[0] = points[0, ::-1]
    return points


def from_zero():
    points = walk(0.1, steps=200)
    return points - points[0]


@pytest.mark.parametrize(
    ("points", "options"),
    [
        (walk(0.01, steps=200), {}),
        (walk(0.1, steps=200, drift=0.2), {}),
        (loaded_after_the_controller_was_made(), {}),
        (from_zero(), {}),
        (walk(0.1, steps=610), {"total_steps": 30_000}),
        (walk(0.1, steps=610), {"total_steps": 3000, "warmup_steps": 251}),
        (walk(0.1), {"early_drop": "false"}),
    ],
    ids=[
        "a fine-tune",
        "real progress",
        "weights loaded late",
        "no norm to compare",
        "long run",
        "long warm-up",
        "off",
    ],
)
def test_run_that_was_not_thrown_is_left_alone_and_its_copy_is_freed(points, options):
    controller, after = follow(points, **options)
    assert np.array_equal(after, points)
    assert controller.get_last_lr() == [0.1]
    assert not holds_a_copy(controller)


def test_weights_that_stay_near_their_start_are_never_copied():
    puppet = Puppet(walk(0.01)[0], total_steps=1000)
    for point in walk(0.01)[1:]:
        puppet.move_to(point)
        assert not holds_a_copy(puppet.controller)


@pytest.mark.parametrize("step", [10, 30], ids=["in the snapshot", "at the verdict"])
def test_non_finite_weight_outside_the_sample_is_never_spread(monkeypatch, step, warned):
    monkeypatch.setattr(coordinates, "SAMPLE_SIZE", 1000)
    unsampled = min(set(range(SIZE)) - set(coordinates.sample_positions({"w": SIZE})["w"].tolist()))
    points = walk(0.1)
    assert events(follow(points)[0].history) == [30]
    points[step, unsampled] = np.nan
    controller, after = follow(points)
    assert np.array_equal(after, points, equal_nan=True)
    assert controller.get_last_lr() == [0.1]
    assert "NaN or infinite" in warned()


def test_it_can_be_turned_off_on_resuming():
    points = walk(0.1)
    controller, _ = follow(points[:25])
    resumed = Puppet(points[24], total_steps=1000, early_drop=False)
    resumed.controller.load_state_dict(controller.state_dict())
    assert holds_a_copy(resumed.controller)
    assert np.array_equal([resumed.move_to(point) for point in points[25:]], points[25:])
    assert not holds_a_copy(resumed.controller)


def test_observing_reports_it_and_changes_nothing():
    controller, after = follow(walk(0.1), observe=True)
    assert (events(controller.history, "saturated"), events(controller.history)) == ([30], [])
    assert np.array_equal(after, walk(0.1))
    assert controller.get_last_lr() == [0.1]


def test_resume_from_any_step_of_it_is_exact():
    options = {"lr": 0.6, "total_steps": 300, "warmup_steps": 4}
    whole, saved = Loop(**options), []
    for _ in range(70):
        saved.append(copy.deepcopy([part.state_dict() for part in (whole.model, whole.optimizer, whole.controller)]))
        whole.run(1)
    assert len(events(whole.controller.history)) == 1
    for step, states in enumerate(saved):
        resumed = Loop(Regressor(seed=1), **options)
        for part, state in zip((resumed.model, resumed.optimizer, resumed.controller), states, strict=True):
            part.load_state_dict(state)
        resumed.step = step
        assert resumed.run(70 - step).controller.history == whole.controller.history, f"from step {step}"
        assert np.array_equal(flat(resumed.model), flat(whole.model))


def test_trainer_at_far_too_high_a_rate_drops_early_and_then_ramps_from_there(tmp_path):
    trainer = make_trainer(tmp_path, [AutoDrop], max_steps=300, learning_rate=1.0, weight_decay=0.1, logging_steps=10)
    trainer.train()
    early, ramp = (record for record in trainer.pop_callback(AutoDrop).history if record["event"] == "drop")
    assert early["step"] < 60 < ramp["step"]
    assert early["lr"] < 0.3
    assert ramp["lr"] == pytest.approx(early["lr"] * (300 - ramp["step"]) / (301 - ramp["step"]))
    assert logged(trainer, "autodrop/drops")[-1] == 2
