"""However a write of the average is broken off, the model is whole."""

import signal
from contextlib import suppress

import numpy as np
import pytest
import torch
from helpers import Loop, Normalised, Puppet, Regressor, everything, flat
from torch.overrides import TorchFunctionMode

from autodrop import AutoDropController

DROPS_AT_STEP_5 = {"policy": "paper", "interval": 1, "threshold": 180, "delay": 3}


class BreaksOff(TorchFunctionMode):
    """Calls `action` at the `moment`-th opportunity, of which there is one before and one after each call of torch."""

    def __init__(self, moment=None, action=None):
        super().__init__()
        self.moment, self.action, self.moments = moment, action, 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.pass_a_moment()
        result = function(*args, **kwargs or {})
        self.pass_a_moment()
        return result

    def pass_a_moment(self):
        self.moments += 1
        if self.moments == self.moment:
            self.action()


def run_out_of_memory():
    raise MemoryError


def press_ctrl_c_twice():
    signal.raise_signal(signal.SIGINT)
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler


def average_of(loop):
    with loop.controller.averaged():
        return everything(loop.model)


@pytest.mark.parametrize(
    ("action", "error"), [(run_out_of_memory, MemoryError), (press_ctrl_c_twice, KeyboardInterrupt)]
)
@pytest.mark.parametrize("model", [Normalised, lambda: Regressor().bfloat16()], ids=["batch norm", "bf16"])
def test_an_evaluation_keeps_the_training_weights_and_the_average(model, action, error):
    loop = Loop(model(), keep_average=True).run(12)
    weights, average = everything(loop.model), average_of(loop)
    assert weights != average
    with BreaksOff() as whole, loop.controller.averaged():
        pass
    for moment in range(1, whole.moments + 1):
        with pytest.raises(error), BreaksOff(moment, action), loop.controller.averaged():
            pass
        assert (everything(loop.model), average_of(loop)) == (weights, average), f"at moment {moment}"


@pytest.mark.parametrize("action", [run_out_of_memory, press_ctrl_c_twice])
def test_a_drop_loads_all_of_its_average_or_none(action):
    def weights_after(mode):
        loop = Loop(**DROPS_AT_STEP_5).run(4)
        loop.optimizer.step()
        before = tuple(flat(loop.model))
        with suppress(MemoryError, KeyboardInterrupt), mode:
            loop.controller.step()
        return before, tuple(flat(loop.model))

    both = set(weights_after(whole := BreaksOff()))
    moments = range(whole.moments - 200, whole.moments + 1)
    assert {weights_after(BreaksOff(moment, action))[1] for moment in moments} == both
    assert len(both) == 2


def test_a_handler_that_saves_the_model_never_sees_a_mix():
    loop, seen = Loop(keep_average=True).run(12), []
    with BreaksOff() as whole, loop.controller.averaged():
        pass
    handler = signal.signal(signal.SIGUSR1, lambda *_: seen.append(everything(loop.model)))
    try:
        for moment in range(1, whole.moments + 1):
            with BreaksOff(moment, lambda: signal.raise_signal(signal.SIGUSR1)), loop.controller.averaged():
                pass
    finally:
        signal.signal(signal.SIGUSR1, handler)
    assert len(seen) == whole.moments
    assert all(weights in (everything(loop.model), average_of(loop)) for weights in seen)


@pytest.mark.parametrize("bad_step", [1, 2, 30])
@pytest.mark.parametrize("bad_point", [[np.nan, np.nan], [np.inf, 1e30]])
def test_a_step_that_is_not_finite_stays_out_of_the_running_average(bad_step, bad_point):
    puppet = Puppet([1.0, 2.0], keep_average=True, warmup_steps=100)
    for step in range(1, 32):
        puppet.move_to(bad_point if step == bad_step else [1.0, 2.0])
        puppet.model["w"].data.copy_(torch.tensor([1.0, 2.0]))
        with puppet.controller.averaged():
            assert flat(puppet.model).tolist() == [1, 2]


@pytest.mark.parametrize("bad_step", [1, 5])
def test_and_so_do_its_batch_statistics(bad_step):
    norm = torch.nn.BatchNorm1d(2)
    optimizer = torch.optim.SGD(norm.parameters(), lr=0.1)
    controller = AutoDropController(norm, optimizer, keep_average=True, warmup_steps=100)
    for step in range(1, 30):
        before = norm.running_mean.clone(), norm.running_var.clone()
        norm(torch.tensor([[2.0, 2.0], [4.0, 4.0]]) * (np.nan if step == bad_step else 1))
        optimizer.step(), controller.step()
        if step == bad_step:
            norm.running_mean, norm.running_var = before
    with controller.averaged():
        assert torch.cat([norm.running_mean, norm.running_var]).tolist() == pytest.approx([3, 3, 2, 2], abs=1e-3)
