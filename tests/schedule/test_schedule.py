import json
from dataclasses import asdict

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

from autodrop import AutoDropConfig
from autodrop.schedule import Measurement, RunShape, Schedule
from autodrop.schedule.noise import random_walk_degrees

# A narrow band as well as the whole range, or nothing would ever saturate.
angle = st.none() | st.floats(0, 180) | st.floats(95, 96) | st.just(100.0)
measurement = st.builds(Measurement, angle, st.sampled_from([True] * 19 + [False]))
measurements = st.lists(measurement, min_size=30, max_size=120)
configs = st.builds(
    AutoDropConfig,
    policy=st.sampled_from(["auto", "paper", "smoothed"]),
    interval=st.integers(1, 5),
    factor=st.floats(0.05, 0.95),
    threshold=st.floats(0, 5),
    delay=st.integers(1, 6),
)
runs = st.builds(RunShape, total_steps=st.none() | st.integers(1, 600), momentum=st.sampled_from([0, 0.9]))


def play(schedule, values, step=0):
    """Returns each step with its decision."""
    decisions = {}
    for value in values:
        step += schedule.interval
        decisions[step] = schedule.update(step, value if isinstance(value, Measurement) else Measurement(value))
    return decisions


def timeline(decisions):
    return {step: decision.event for step, decision in decisions.items() if decision.event}


def auto(total_steps=None, momentum=0.0, **options):
    return Schedule(AutoDropConfig(**options), RunShape(total_steps, momentum=momentum))


def test_paper_defaults_drop_no_sooner_than_epoch_22():
    schedule = Schedule(AutoDropConfig(policy="paper"), RunShape(steps_per_epoch=10))
    decisions = play(schedule, [None] + [100.0] * 21)
    assert timeline(decisions) == {30: "saturated", 220: "drop"}
    assert [decision.weight for decision in decisions.values()] == [0, 0, *range(1, 21)]
    assert (schedule.now.scale(220), schedule.now.threshold, schedule.settings.min_lr) == pytest.approx(
        (0.2, 0.05, 1e-4)
    )


def test_paper_threshold_is_strict_and_capped():
    schedule = Schedule(AutoDropConfig(policy="paper", interval=1, threshold=0.5, delay=1), RunShape())
    assert timeline(play(schedule, [None, 100.0, 100.5, 100.75, 101.75, 102.5])) == {4: "drop", 6: "drop"}
    assert schedule.now.threshold == 1


def test_paper_needs_an_epoch_or_an_interval():
    with pytest.raises(ValueError, match=r"interval.*steps_per_epoch"):
        Schedule(AutoDropConfig(policy="paper"), RunShape(total_steps=100))


def test_auto_averages_four_snapshots_after_saturation_and_then_ramps():
    schedule = auto(1000)
    decisions = play(schedule, [None] + [100.0] * 99)
    assert timeline(decisions) == {250: "saturated", 290: "drop"}
    assert [decisions[step].weight for step in range(250, 310, 10)] == [0, 1, 2, 3, 4, 0]
    assert [schedule.now.scale(step) for step in (290, 645, 1000, 1200)] == pytest.approx(
        [0.75 * 710 / 711, 0.75 * 355 / 711, 0, 0.075]
    )


@pytest.mark.parametrize("values", [[81.0] * 100, [90 + 0.1 * i for i in range(100)], [None] * 100])
def test_auto_waits_for_the_deadline_if_the_angle_is_low_rising_or_absent(values):
    assert timeline(play(auto(1000), values)) == {770: "deadline", 800: "drop"}


def test_auto_threshold_is_the_rise_that_still_counts():
    rising = [90 + 0.1 * i for i in range(30)]
    assert timeline(play(auto(1000, threshold=0.11), rising)) == {250: "saturated", 290: "drop"}


@pytest.mark.parametrize(("steps", "momentum"), [(1, 0.9), (10, 0.9), (40, 0.9), (10, 0.5), (5, 0)])
def test_random_walk_angle_is_that_of_simulated_noise(steps, momentum):
    generator = np.random.default_rng(0)
    velocity, path = generator.normal(size=40_000) / np.sqrt(1 - momentum**2), []
    for _ in range(2 * steps):
        path.append(velocity := momentum * velocity + generator.normal(size=40_000))
    simulated = reference.angle(sum(path[:steps]), sum(path[steps:]))
    assert random_walk_degrees(steps, momentum) == pytest.approx(simulated, abs=0.8)


@pytest.mark.parametrize(("total", "first_event"), [(400, "saturated"), (4000, "deadline")])
def test_auto_allows_for_momentum_over_short_spans_only(total, first_event):
    assert next(iter(timeline(play(auto(total, momentum=0.9), [78.0] * 100)).values())) == first_event


def test_open_ended_auto_drops_at_each_saturation_and_lengthens_its_interval():
    schedule = auto(factor=0.25)
    assert timeline(play(schedule, [100.0] * 38)) == {300: "saturated", 380: "drop", 1580: "saturated", 1900: "drop"}
    assert (schedule.now.scale(1900), schedule.interval) == (0.0625, 320)


@pytest.mark.parametrize(
    ("total", "epoch", "options", "drop"),
    [
        (300, 300, {}, 240),
        (300, 100, {}, 99),
        (300, 100, {"early_drop": False}, 99),
        (300, 100, {"keep_schedule": True}, 240),
        (300, 10, {}, 240),
        (60, 20, {}, 48),
    ],
)
def test_over_a_few_epochs_the_first_one_ends_the_hold(total, epoch, options, drop):
    schedule = Schedule(AutoDropConfig(**options), RunShape(total, epoch))
    assert list(timeline(play(schedule, [10.0] * 100)).items())[-1] == (drop, "drop")


@given(st.integers(2, 10**7), st.lists(angle, min_size=150, max_size=150))
def test_auto_always_ramps_once_by_eighty_percent(total, values):
    schedule = auto(total)
    drops = [step for step, event in timeline(play(schedule, values)).items() if event == "drop"]
    assert len(drops) == 1
    assert drops[0] <= 0.8 * total + 1e-6
    assert schedule.now.scale(total) == 0 < schedule.now.scale(total - 1)


@given(configs, runs, measurements)
def test_rate_never_passes_the_users_and_every_drop_closes_its_average(config, run, values):
    schedule, step, weights = Schedule(config, run), 0, []
    for value in values:
        step += schedule.interval
        is_checked = schedule.averages_at(step)
        scales = [schedule.now.scale(step)]
        decision = schedule.update(step, value)
        scales.append(schedule.now.scale(step))
        assert 0 <= scales[1] <= 1
        assert scales[1] <= scales[0]
        weights = [1] if decision.weight == 1 else weights + [decision.weight] * bool(decision.weight)
        assert value.finite or (decision.event, decision.weight) == (None, 0)
        assert schedule.now.threshold <= schedule.settings.max_threshold
        if decision.event == "drop":
            # A sample cannot vouch for the other weights, so they must have been checked.
            assert is_checked or not schedule.plan.rule.sampling.span
            assert weights == list(range(1, decision.weight + 1))
            assert decision.weight == 0 if config.policy == "smoothed" else 1 <= decision.weight <= config.delay
            assert scales[-1] < scales[-2]
            weights = []


@given(configs, runs, measurements, st.integers(1, 29))
def test_state_through_json_gives_the_same_decisions(config, run, values, cut):
    first, second = Schedule(config, run), Schedule(config, run)
    step = max(play(first, values[:cut]))
    run_state = {"config": asdict(config), "steps": step, "trainer_step": None, "cap": run.cap}
    second.load(json.loads(json.dumps(first.state() | run_state, allow_nan=False)))
    assert play(second, values[cut:], step) == play(first, values[cut:], step)
