"""Angles, averages and rates against the float64 reference."""

import numpy as np
import pytest
import reference
import torch
from helpers import HELD, QUICK_PAPER, Loop, Puppet, Regressor, angles, batch, events, flat
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from autodrop import AutoDropController
from autodrop.weights import coordinates
from autodrop.weights import sample as sampling

QUICK_RULES = {key: value for key, value in QUICK_PAPER.items() if key not in ("policy", "interval")}


def wander(count, size=50, seed=0):
    """Independent points, whose moves meet at about 120°."""
    return np.random.default_rng(seed).normal(size=(count, size)).astype(np.float32)


@settings(max_examples=40)
@given(st.integers(0, 1000), st.floats(0.1, 0.9), st.floats(0.5, 10), st.integers(1, 5), st.floats(0, 0.2))
def test_paper_is_algorithm_1(seed, factor, threshold, delay, min_lr):
    rules = {"factor": factor, "threshold": threshold, "max_threshold": 12, "delay": delay, "min_lr": min_lr}
    noise = wander(40, seed=seed).astype(np.float64)
    puppet = Puppet(noise[0], torch.float64, policy="paper", interval=1, **rules)
    expected = reference.Algorithm1(noise[0], 0.1, **rules)
    ours = theirs = noise[0]
    for push in noise[1:]:
        ours = puppet.move_to(0.5 * ours + puppet.optimizer.param_groups[0]["lr"] * push)
        theirs = expected.end_of_interval(0.5 * theirs + expected.lr * push)
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-14)
    history = puppet.controller.history
    assert angles(history) == pytest.approx(expected.angles, abs=1e-5)
    assert [record["lr"] for record in history] == pytest.approx(expected.rates)
    assert events(history) == expected.drops


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("offload", [False, True])
def test_training_in_each_precision_matches_the_reference(dtype, offload):
    loop = Loop(Regressor().to(dtype), offload=offload, **QUICK_PAPER)
    expected = reference.Algorithm1(flat(loop.model), 0.1, **QUICK_RULES)
    for _ in range(12):
        loop.run(2)
        mean = expected.end_of_interval(loop.before_controller[-1])
        # Sums in the weights' own precision would be off by more than this one rounding.
        np.testing.assert_allclose(flat(loop.model), mean, rtol=torch.finfo(dtype).eps * 0.51, atol=2e-7)
        expected.y = flat(loop.model)
    assert angles(loop.controller.history) == pytest.approx(expected.angles, abs=1e-3)
    assert events(loop.controller.history) == [2 * t for t in expected.drops] != []
    assert {tensor.dtype for tensor in loop.controller.state_dict()["tensors"].values()} == {torch.float32}


def test_auto_measures_spans_that_grow_to_ten_and_loads_the_weighted_mean():
    points = wander(101)
    puppet = Puppet(points[0], total_steps=100)
    after = [None] + [puppet.move_to(point) for point in points[1:]]
    history = puppet.controller.history
    (saturated,), (drop,) = events(history, "saturated"), events(history)
    assert drop == saturated + 4
    assert angles(history)[:drop] == pytest.approx(reference.span_angles(points[: drop + 1].astype(float)), abs=1e-4)
    np.testing.assert_allclose(after[drop], reference.weighted_mean(points[saturated + 1 : drop + 1]), atol=1e-6)
    later = [after[drop], *points[drop + 1 :].astype(float)]
    assert angles(history)[drop:] == pytest.approx(reference.span_angles(later), abs=1e-4)


def test_sample_of_a_large_model_gives_nearly_its_angle_and_no_copy_is_kept():
    size = 4_000_000
    # Drift at one end and noise at the other: a sample that is not spread evenly is far off.
    points = wander(7, size) * np.linspace(0, 1, size, dtype=np.float32)
    points += np.arange(7, dtype=np.float32)[:, None] * np.linspace(0.5, 0, size, dtype=np.float32) + 20
    puppet = Puppet(points[0], total_steps=100, recover=False)
    for point in points[1:]:
        puppet.move_to(point)
    assert angles(puppet.controller.history)[-1] == pytest.approx(reference.span_angles(points)[-1], abs=0.4)
    assert sum(tensor.numel() for tensor in puppet.controller.state_dict()["tensors"].values()) == 7 * 2**18


def test_long_chunks_of_even_moves_keep_their_precision_and_resume_exactly():
    # Moves of one size, as Adam makes them, are the worst case for a running fp32 sum.
    signs = np.where(np.random.default_rng(0).random((5, 1_200_000)) < 0.995, 0.1, -0.1)
    points = signs.cumsum(axis=0).astype(np.float32)
    first, second = (Puppet(points[0], policy="paper", interval=1) for _ in range(2))
    for point in points[1:3]:
        first.move_to(point)
    second.controller.load_state_dict(first.controller.state_dict())
    for point in points[3:]:
        first.move_to(point)
        second.move_to(point)
    assert angles(first.controller.history) == pytest.approx(reference.span_angles(points.astype(float), 1), abs=2e-4)
    assert second.controller.history == first.controller.history


def test_sample_positions_never_change():
    # Saved snapshots mean nothing at other positions.
    def position(j, total=10**7 + 3000):
        mixed = j + 1
        for _ in range(3):
            mixed = ((mixed >> 16) ^ mixed) * 0x45D9F3B % 2**32
        start, stop = j * total // 2**18, (j + 1) * total // 2**18
        return start + ((mixed >> 16) ^ mixed) % (stop - start)

    positions = sampling.sample_positions({"b": 10**7, "a": 3000})
    assert torch.cat([positions["a"], positions["b"] + 3000]).tolist() == [position(j) for j in range(2**18)]


@pytest.mark.parametrize("chunk", [40, 10**6])
def test_small_tensors_are_read_together_and_each_value_keeps_its_place(monkeypatch, chunk):
    monkeypatch.setattr(coordinates, "CPU_CHUNK", chunk)
    monkeypatch.setattr(sampling, "SAMPLE_SIZE", 2000)
    shapes = [(2, 8), (8, 2), (5,), (), (100, 90)] * 3 + [(3, 8)] * 9
    model = nn.ParameterList(torch.randn(shape) for shape in shapes)
    sample = AutoDropController(
        model, torch.optim.SGD(model.parameters(), lr=0.1)
    )._attachment.run.followed.layout.sample
    vector = sample.grow([])
    sample.read_into(vector)
    for shard, values in sample.by_name(vector):
        assert torch.equal(values, model.get_parameter(shard.name).flatten()[sample.positions[shard.name]])


def test_sample_leaves_the_random_generator_alone():
    model = nn.Linear(1000, 1000)
    state = torch.get_rng_state()
    AutoDropController(model, torch.optim.SGD(model.parameters(), lr=0.1))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("policy", ["paper", "auto"])
@pytest.mark.parametrize("chunk", [3, 16, 10**6])
def test_odd_tensors_in_any_chunks(monkeypatch, chunk, policy):
    monkeypatch.setattr(coordinates, "CPU_CHUNK", chunk)
    torch.manual_seed(0)
    tensors = [
        torch.randn(()),
        torch.randn(0, 3),
        torch.randn(4, 3, 2, 2).contiguous(memory_format=torch.channels_last),
        torch.randn(5, 6).t(),
        torch.randn(7, dtype=torch.float64),
        torch.randn(3, dtype=torch.complex64),
        torch.randn(1, 3, 2, 2),  # these join earlier ones, past others
        torch.randn(2, 5),
    ]
    model = nn.ParameterList(tensors)

    def position():
        parts = [torch.view_as_real(p) if p.is_complex() else p for p in model]
        return torch.cat([part.detach().double().flatten() for part in parts]).numpy()

    optimizer = torch.optim.SGD(model.parameters(), lr=1.0)
    options = {"interval": 1, "threshold": 180, "delay": 3}
    controller = AutoDropController(model, optimizer, policy=policy, **options)
    points = [position()]
    while not events(controller.history):
        for parameter in model:
            parameter.grad = parameter.detach() + torch.randn_like(parameter)
        optimizer.step()
        points.append(position())
        controller.step()
    expected = reference.span_angles(points, span=1 if policy == "paper" else 5)
    assert angles(controller.history) == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(position(), reference.weighted_mean(points[-3:]), atol=1e-6)


@pytest.mark.parametrize("size", [1e-30, 1e-12, 1e25])
def test_angle_does_not_depend_on_the_size_of_the_moves(size):
    puppet = Puppet([0.0, 0.0], policy="paper", interval=1)
    puppet.move_to([size, 0.0])
    puppet.move_to([0.0, size])
    assert angles(puppet.controller.history) == [None, pytest.approx(135, abs=1e-4)]


def test_weights_that_stand_still_have_no_angle():
    puppet = Puppet([1.0, 2.0], policy="paper", interval=1, threshold=180, delay=1)
    for _ in range(6):
        puppet.move_to([1.0, 2.0])
    assert [(record["angle"], record["event"]) for record in puppet.controller.history] == [(None, None)] * 6


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("options", [{"policy": "paper", "threshold": 180}, {"total_steps": 10}, {"threshold": 180}])
def test_non_finite_weights_never_cause_a_drop(bad, options, warned):
    points = wander(30)
    points[2:, 7] = bad
    puppet = Puppet(points[0], interval=1, delay=1, recover=False, **options)
    for point in points[1:]:
        puppet.move_to(point)
    assert not any(record["event"] or record["angle"] for record in puppet.controller.history)
    assert puppet.controller.get_last_lr() == [0.1 * (HELD if "total_steps" in options else 1)]
    assert warned().count("NaN or infinite") == 1


@pytest.mark.parametrize(("policy", "first"), [("paper", 3), ("auto", 16)])
def test_non_finite_weight_stays_out_of_the_average_even_outside_the_sample(monkeypatch, policy, first):
    monkeypatch.setattr(sampling, "SAMPLE_SIZE", 100)
    unsampled = min(set(range(1000)) - set(sampling.sample_positions({"w": 1000})["w"].tolist()))
    points = wander(first + 4, size=1000)
    points[first + 1, unsampled] = np.nan
    puppet = Puppet(points[0], policy=policy, interval=1, threshold=180, delay=3, recover=False)
    final = [puppet.move_to(point) for point in points[1:]][-1]
    assert events(puppet.controller.history) == [first + 3]
    np.testing.assert_allclose(final, reference.weighted_mean(points[[first, first + 2, first + 3]]), atol=1e-6)


def test_buffers_frozen_weights_and_optimizer_state_are_untouched():
    model = Regressor()
    model.dropout = nn.BatchNorm1d(7)
    model.first.bias.requires_grad_(False)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    controller = AutoDropController(model, optimizer, **QUICK_PAPER)
    for step in range(20):
        model(**batch(step))["loss"].backward()
        optimizer.step()
        others = [*model.buffers(), model.first.bias, *(t for s in optimizer.state.values() for t in s.values())]
        before = [tensor.clone() for tensor in others]
        controller.step()
        optimizer.zero_grad()
        assert all(map(torch.equal, before, others))
    assert events(controller.history)
    assert "first.bias" not in controller.state_dict()["parameters"]


def test_tied_weights_count_once():
    model = Regressor(hidden=5)
    model.dropout = nn.Linear(5, 5)
    model.dropout.weight = model.first.weight
    start = flat(model)
    loop = Loop(model, policy="paper", interval=1).run(5)
    assert angles(loop.controller.history) == pytest.approx(reference.span_angles([start, *loop.before_controller], 1))


def test_only_this_optimizers_weights_are_followed_including_those_outside_the_model():
    model, temperature = Regressor(), nn.Parameter(torch.ones(1))
    optimizer = torch.optim.SGD([*model.second.parameters(), temperature], lr=0.1)
    followed = AutoDropController(model, optimizer).state_dict()["parameters"]
    assert followed == {"second.weight": [3, 7], "second.bias": [3], "optimizer:0.2": [1]}


def test_unfreezing_restarts_measuring_on_all_that_trains(said):
    model = Regressor()
    model.first.requires_grad_(False)
    loop = Loop(model, policy="paper", interval=1).run(3)
    model.first.requires_grad_(True)
    loop.run(4)
    assert angles(loop.controller.history)[3:] == pytest.approx(reference.span_angles(loop.before_controller[3:], 1))
    assert any("trainable parameters have changed" in line for line in said())


def test_ramp_comes_even_if_other_layers_train_at_every_step():
    loop = Loop(total_steps=20)
    for step in range(20):
        loop.model.first.requires_grad_(step % 2 == 0)
        loop.run(1)
    assert events(loop.controller.history) == [16]


def test_model_that_is_frozen_whenever_the_controller_looks_is_still_followed():
    loop = Loop(**QUICK_PAPER)
    step = loop.controller.step
    loop.controller.step = lambda: (loop.model.requires_grad_(False), step(), loop.model.requires_grad_(True))
    assert loop.run(20).controller.history == Loop(**QUICK_PAPER).run(20).controller.history


@pytest.mark.parametrize(
    ("optimizer", "first_event"),
    [
        (lambda weights: torch.optim.SGD(weights, lr=0.1), "deadline"),
        (lambda weights: torch.optim.SGD(weights, lr=0.1, momentum=0.9), "saturated"),
        (lambda weights: torch.optim.AdamW(weights, betas=(0.9, 0.99)), "saturated"),
        (lambda weights: torch.optim.AdamW(weights, betas=(0.0, 0.99)), "deadline"),
    ],
)
def test_momentum_comes_from_the_optimizer(optimizer, first_event):
    model = torch.nn.ParameterDict({"w": torch.zeros(2000)})
    optimizer = optimizer(model.parameters())
    controller = AutoDropController(model, optimizer, total_steps=100, threshold=180)
    for point in (wander(100, 2000) + 0.2).cumsum(axis=0):  # about 73° over ten steps
        model["w"].data.copy_(torch.from_numpy(point))
        optimizer.step()
        controller.step()
    assert next(record["event"] for record in controller.history if record["event"]) == first_event
