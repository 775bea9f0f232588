"""Schedulers of unusual shapes: followed as they would run alone, or refused by name."""

import copy
import math
import pickle
import random

import numpy as np
import pytest
import torch
from helpers import EVERY_STEP, NO_DROP, events, sgd, stepping, train
from torch.optim import lr_scheduler

from autodrop import AutoDropController


class Handover:
    """No torch scheduler: a warm-up that holds the decay which follows it, and saves only its own count."""

    def __init__(self, optimizer):
        self.optimizer, self.count, self.decay = optimizer, 0, lr_scheduler.ExponentialLR(optimizer, 0.9)
        self.peaks = [group["lr"] for group in optimizer.param_groups]
        self.step()

    def step(self):
        self.count += 1
        if self.count > 5:
            return self.decay.step()
        for group, peak in zip(self.optimizer.param_groups, self.peaks, strict=True):
            group["lr"] = peak * self.count / 5

    def state_dict(self):
        return {"count": self.count}


class ByArgument:
    """As timm's: it has no count of its own, and is told the step under another method name."""

    def __init__(self, optimizer):
        self.optimizer = optimizer
        self.step_update(0)

    def step(self, epoch):
        pass

    def step_update(self, num_updates):
        for group, peak in zip(self.optimizer.param_groups, (0.01, 0.1), strict=True):
            group["lr"] = peak * min((num_updates + 1) / 5, 5 / (num_updates + 1))


def counting_closure(optimizer):
    calls = [0]

    def curve(_):
        calls[0] += 1
        return min(calls[0] / 10, 10 / calls[0])

    return lr_scheduler.LambdaLR(optimizer, curve)


def by_index(scheduler, step):
    scheduler.step()


SHAPES = {
    "one inside another": (Handover, by_index),
    "chained": (
        lambda o: lr_scheduler.ChainedScheduler(
            [lr_scheduler.LinearLR(o, 0.1, 1, 4), lr_scheduler.ExponentialLR(o, 0.95)]
        ),
        by_index,
    ),
    "a curve for each group": (
        lambda o: lr_scheduler.LambdaLR(o, [lambda s: min(s / 12, 12 / (s or 1)), lambda s: 0.9**s]),
        by_index,
    ),
    "a group that starts late": (
        lambda o: lr_scheduler.LambdaLR(o, [lambda s: float(s >= 8), lambda s: min(s / 3, 3 / (s or 1))]),
        by_index,
    ),
    "a closure with state": (counting_closure, by_index),
    "fractional epochs": (
        lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 2),
        lambda scheduler, step: scheduler.step((step + 1) / 5),
    ),
    "told the step": (ByArgument, lambda scheduler, step: scheduler.step_update(step + 1)),
}


def run(shape, **options):
    make, advance = SHAPES[shape]
    model, optimizer = sgd((0.01, 0.1))
    scheduler = make(optimizer)
    controllers = [AutoDropController(model, optimizer, scheduler=scheduler, **options)] if options else []
    rates = train(model, optimizer, 25, lambda step: advance(scheduler, step), stepping(*controllers))
    return np.array(rates), controllers and controllers[0].history


@pytest.mark.parametrize("shape", SHAPES)
def test_kept_schedule_is_its_own_curve_times_the_drops(shape):
    rates, history = run(shape, keep_schedule=True, **{**EVERY_STEP, "delay": 4})
    drops = events(history)
    assert drops
    np.testing.assert_allclose(rates, run(shape)[0] * [[0.5 ** sum(d <= step for d in drops)] for step in range(25)])


@pytest.mark.parametrize("shape", SHAPES)
def test_replaced_schedule_holds_each_group_at_the_highest_rate_that_it_has_had(shape):
    np.testing.assert_allclose(run(shape, **NO_DROP)[0], np.maximum.accumulate(run(shape)[0]))


@pytest.mark.parametrize("shape", SHAPES)
def test_observing_leaves_the_schedule_as_it_is(shape):
    assert np.array_equal(run(shape, observe=True, **NO_DROP)[0], run(shape)[0])


@pytest.mark.parametrize(("shape", "last_rise"), [("a curve for each group", 12), ("told the step", 4)])
def test_no_angle_is_taken_until_every_group_has_warmed_up(shape, last_rise):
    _, history = run(shape, **NO_DROP)
    assert last_rise + 2 <= next(record["step"] for record in history if record["angle"]) <= last_rise + 3


def test_finding_the_warm_up_changes_neither_the_scheduler_nor_the_random_generators(capsys):
    def noisy(step):
        print("called")
        return min(1, step / 5) + 0 * (random.random() + np.random.rand() + torch.rand(()).item())

    model, optimizer = sgd()
    scheduler = lr_scheduler.LambdaLR(optimizer, noisy)

    def everything():
        generators = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        return copy.deepcopy(scheduler.state_dict()), type(scheduler), generators

    before, _ = everything(), capsys.readouterr()
    controller = AutoDropController(model, optimizer, scheduler=scheduler, total_steps=50)
    assert (everything(), capsys.readouterr().out) == (before, "")
    assert controller.state_dict()["rate"]["warmup_steps"] == 5


def test_scheduler_of_an_open_run_can_be_pickled_and_runs_alone():
    model, optimizer = sgd()
    scheduler = lr_scheduler.StepLR(optimizer, 1, 0.5)
    controller = AutoDropController(model, optimizer, scheduler=scheduler, keep_schedule=True, **NO_DROP)
    train(model, optimizer, 1, stepping(scheduler, controller))
    twin = pickle.loads(pickle.dumps(scheduler))
    twin.step()
    assert (type(twin.optimizer), twin.get_last_lr(), controller.get_last_lr()) == (torch.optim.SGD, [0.025], [0.05])


def test_plateau_scheduler_inside_another_is_refused_by_name():
    model, optimizer = sgd()
    scheduler = Handover(optimizer)
    scheduler.decay = lr_scheduler.ReduceLROnPlateau(optimizer)
    with pytest.raises(ValueError, match="ReduceLROnPlateau"):
        AutoDropController(model, optimizer, scheduler=scheduler)


def test_scheduler_of_another_optimizer_is_refused_by_name():
    with pytest.raises(ValueError, match="cannot follow StepLR"):
        AutoDropController(*sgd(), scheduler=lr_scheduler.StepLR(sgd()[1], 1))


def test_scheduler_goes_on_cycling_the_momentum():
    def momenta(with_controller):
        model, optimizer = sgd()
        steppers, seen = [lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=12)], []
        if with_controller:
            steppers.append(AutoDropController(model, optimizer, scheduler=steppers[0], **EVERY_STEP))
        train(model, optimizer, 10, stepping(*steppers), lambda _: seen.append(optimizer.param_groups[0]["momentum"]))
        return seen

    assert momenta(True) == momenta(False)
    assert not math.isclose(min(momenta(True)), max(momenta(True)))


def test_scheduler_that_sets_nothing_until_it_is_told_the_step_still_warms_up():
    model, optimizer = sgd((0.01, 0.1))
    scheduler = ByArgument.__new__(ByArgument)
    scheduler.optimizer = optimizer
    controller = AutoDropController(model, optimizer, scheduler=scheduler, **NO_DROP)
    scheduler.step_update(0)
    rates = train(model, optimizer, 8, lambda step: scheduler.step_update(step + 1), stepping(controller))
    assert [rate for _, rate in rates] == pytest.approx([0.02, 0.04, 0.06, 0.08, 0.1, 0.1, 0.1, 0.1])
