"""One optimizer step counts once."""

import copy
from contextlib import suppress

import optimi
import pytest
import torch
from helpers import NO_DROP, QUICK_PAPER, Regressor, batch, events, flat, sgd, stepping, train

from autodrop import AutoDropController


class Child(torch.optim.AdamW):
    def step(self, closure=None):
        return super().step(closure)


class Grandchild(Child):
    def step(self, closure=None):
        return super().step(closure)


class Wrapper(torch.optim.Optimizer):
    """Takes hooks itself, and steps what it wraps `repeats` times."""

    def __init__(self, parameters, repeats=1):
        self.base, self.repeats = torch.optim.AdamW(parameters), repeats
        super().__init__(self.base.param_groups, self.base.defaults)

    def step(self):
        for _ in range(self.repeats):
            self.base.step()


class Proxy:
    """No optimizer at all."""

    def __init__(self, parameters):
        self.optimizer = torch.optim.AdamW(parameters)

    def __getattr__(self, name):
        return getattr(self.optimizer, name)


def counted(controller):
    return controller.state_dict()["steps"]


@pytest.mark.parametrize("make", [Child, Grandchild, Wrapper, lambda p: Wrapper(p, repeats=2), Proxy])
def test_through_subclasses_and_wrappers(make):
    for kind in (torch.optim.AdamW, Child):  # torch hooks a class's `step` once an instance has been made
        kind(Regressor().parameters())
    model = Regressor()
    optimizer = make(model.parameters())
    controller = AutoDropController(model, optimizer, **NO_DROP)
    train(model, optimizer, 5, stepping(controller, controller))
    assert [record["step"] for record in controller.history] == [1, 2, 3, 4, 5]


def test_wrapper_whose_own_step_is_never_called():
    model = Regressor()
    optimizer = Wrapper(model.parameters())  # as sharpness-aware optimizers, which are stepped in two named halves
    controller = AutoDropController(model, optimizer, **NO_DROP)
    train(model, optimizer.base, 5, stepping(controller))
    assert counted(controller) == 5


def test_step_that_raised_does_not_count_or_upset_the_next():
    model, optimizer = sgd()
    controller = AutoDropController(model, optimizer, **NO_DROP)
    with suppress(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    train(model, optimizer, 3, stepping(controller))
    assert counted(controller) == 3


def test_step_that_runs_no_hook_is_seen_in_the_optimizers_state():
    model = Regressor()
    optimizer = torch.optim.AdamW(model.parameters(), torch.tensor(0.01))
    controller = AutoDropController(model, optimizer, **NO_DROP)
    train(model, optimizer, 2, stepping(controller))
    for _ in range(3):
        type(optimizer).step.__wrapped__(optimizer)
        controller.step()
        controller.step()
    assert counted(controller) == 5


@pytest.mark.slow
def test_compiled_step_counts_once_and_is_not_compiled_again():
    torch.compiler.reset()
    model = Regressor()
    optimizer = torch.optim.AdamW(model.parameters(), torch.tensor(0.01))
    controller = AutoDropController(model, optimizer, total_steps=20, warmup_steps=6)
    compiled, rates = torch.compile(lambda: optimizer.step(), backend="eager"), []
    for step in range(20):
        model(**batch(step))["loss"].backward()
        with torch.compiler.set_stance("fail_on_recompile" if step > 2 else "default"):
            compiled()
        rates.append(float(optimizer.param_groups[0]["lr"]))
        controller.step()
        controller.step()
        optimizer.zero_grad()
    assert rates == pytest.approx(
        [0.01 * min(1, step / 6, (20 - step) / 5) * (0.75 if step > 6 else 1) for step in range(20)]
    )


def test_optimizer_that_steps_inside_the_backward_pass_is_refused():
    model = Regressor()
    with pytest.raises(ValueError, match="gradient_release"):
        AutoDropController(model, optimi.AdamW(model.parameters(), lr=0.1, gradient_release=True))


@pytest.mark.parametrize("cut", [3, 4, 7])
@pytest.mark.parametrize("steps_the_controller_first", [False, True])
def test_state_taken_between_the_optimizers_step_and_the_controllers(cut, steps_the_controller_first):
    def make():
        model, optimizer = sgd()
        return model, optimizer, AutoDropController(model, optimizer, warmup_steps=4, **QUICK_PAPER)

    whole, resumed, saved = make(), make(), []

    def save(step):
        if step + 1 == cut:
            saved.extend(copy.deepcopy(part.state_dict()) for part in whole)

    rates = train(*whole[:2], 24, save, stepping(whole[2]))
    for part, state in zip(resumed, saved, strict=True):
        part.load_state_dict(state)
    if steps_the_controller_first:
        resumed[2].step()
    assert train(*resumed[:2], range(cut, 24), stepping(resumed[2])) == rates[cut:]
    assert (resumed[2].history, flat(resumed[0]).tolist()) == (whole[2].history, flat(whole[0]).tolist())
    assert events(whole[2].history)
