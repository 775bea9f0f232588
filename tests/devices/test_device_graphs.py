"""A CUDA graph replays the optimizer's step without its Python hooks."""

import inspect
from functools import partial

import pytest
import torch
from device_training import STEPS, Descent, assert_same_outcome, outcome
from helpers import events

pytestmark = pytest.mark.filterwarnings("ignore:This instance was constructed with capturable=True")
RATE, WARMUP_STEPS = 0.1, 4


def hooked(optimizer):
    return optimizer.step


def unhooked(optimizer):
    step = inspect.unwrap(type(optimizer).step)
    return torch.no_grad()(partial(step, optimizer))


def captured(optimizer):
    """The hooks run once, during a capture that takes no step. What they launch there is replayed for ever."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        optimizer.step()
    return graph.replay


def adam(parameters, rate):
    optimizer = torch.optim.Adam(parameters, rate, capturable=not parameters[0].is_cpu)
    optimizer.step()  # makes Adam's state, which a capture needs; the gradients are still zero
    for state in optimizer.state.values():
        state["step"].zero_()
    return optimizer


class StatelessSGD(torch.optim.Optimizer):
    """Keeps no count of steps that a replay would raise."""

    def __init__(self, parameters, rate):
        super().__init__(parameters, {"lr": rate})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for weights in group["params"]:
                weights.sub_(weights.grad * group["lr"])


def train(device, policy, make_optimizer, make_step, eager_steps=0, starts_after_capture=False, calls_per_step=1):
    descent = Descent(device, policy, warmup_steps=WARMUP_STEPS)
    rate = torch.tensor(RATE, device=device)
    optimizer = descent.optimizer = make_optimizer(list(descent.model), rate)
    replay = make_step(optimizer) if starts_after_capture else None
    descent.start()
    rates = []
    for step in range(STEPS):
        descent.compute_gradients()
        if step == eager_steps and replay is None:
            replay = make_step(optimizer)
        (replay or optimizer.step)()
        rates.append(rate.item())
        for _ in range(calls_per_step):
            descent.controller.step()
    return rates, outcome(descent.controller, descent.model)


CASES = {
    "replays_only": ("auto", adam, captured, {}),
    "eager_steps_first": ("paper", adam, captured, {"eager_steps": 3}),
    "controller_after_capture": ("auto", adam, captured, {"starts_after_capture": True}),
    "calls_between_replays": ("paper", adam, captured, {"eager_steps": 3, "calls_per_step": 2}),
    "no_count_in_the_optimizer": ("auto", StatelessSGD, captured, {}),
    "no_count_and_eager_steps_first": ("paper", StatelessSGD, captured, {"eager_steps": 3}),
    "no_capture_to_be_seen": ("paper", adam, unhooked, {"eager_steps": 3}),
}


@pytest.mark.parametrize(("policy", "make_optimizer", "make_step", "order"), CASES.values(), ids=CASES)
def test_each_replay_counts_once(cuda_gpu, policy, make_optimizer, make_step, order):
    expected_rates, expected = train("cpu", policy, make_optimizer, hooked)
    assert expected_rates[: WARMUP_STEPS + 1] == pytest.approx([0, 0.025, 0.05, 0.075, 0.1])
    assert expected_rates[events(expected.history)[0]] < 0.99 * RATE

    rates, actual = cuda_gpu.run(train, policy, make_optimizer, make_step, **order)
    assert rates == pytest.approx(expected_rates)
    assert_same_outcome(actual, expected)


def replay_with_a_float_rate(device):
    descent = Descent(device, "auto")
    descent.optimizer = adam(list(descent.model), RATE)
    descent.start().run_to(1)
    captured(descent.optimizer)()
    descent.controller.step()


def test_a_captured_step_with_a_float_rate_is_refused(cuda_gpu):
    """The graph holds the number, so no drop would reach it."""
    with pytest.raises((ValueError, RuntimeError), match=r"(?is)AutoDrop.*graph.*tensor"):
        cuda_gpu.run(replay_with_a_float_rate)
