"""How a controller meets an optimizer, and how it leaves it."""

import copy
import pickle
from contextlib import suppress
from functools import partial

import pytest
import torch
from helpers import EVERY_STEP, HELD, NO_DROP, Loop, Regressor, sgd, stepping, train
from torch.optim import lr_scheduler
from transformers import get_scheduler

from autodrop import AutoDropController

TEN_OF_100 = {"num_warmup_steps": 10, "num_training_steps": 100}


def hooks(optimizer):
    return len(optimizer._optimizer_step_pre_hooks) + len(optimizer._optimizer_step_post_hooks)


@pytest.mark.parametrize("steps", [0, 2, 18, 20], ids=["at once", "in the warm-up", "on the ramp", "at its end"])
def test_after_close_the_optimizer_trains_at_its_own_rate(steps):
    model, optimizer = sgd((0.01, 0.1))
    controller = AutoDropController(model, optimizer, total_steps=20, warmup_steps=4)
    train(model, optimizer, steps, stepping(controller))
    controller.close()
    assert train(model, optimizer, 2) == [[0.01, 0.1]] * 2
    assert hooks(optimizer) == 0


@pytest.mark.parametrize("ending", ["close", "error", "interrupt", "dropped"])
def test_scheduler_goes_on_from_its_own_curve_times_the_drops(ending):
    model, optimizer = sgd()
    scheduler = lr_scheduler.ExponentialLR(optimizer, 0.9)
    attributes = set(vars(scheduler))

    def run():
        controller = AutoDropController(model, optimizer, scheduler=scheduler, **EVERY_STEP)
        train(model, optimizer, 4, stepping(scheduler, controller))
        if ending != "dropped":
            with controller:
                if ending != "close":
                    raise {"error": ZeroDivisionError, "interrupt": KeyboardInterrupt}[ending]

    with suppress(ZeroDivisionError, KeyboardInterrupt):
        run()
    assert (scheduler.optimizer is optimizer, set(vars(scheduler))) == (True, attributes)
    rates = [rate for (rate,) in train(model, optimizer, 3, stepping(scheduler))]
    assert rates == pytest.approx([0.025 * 0.9**step for step in (4, 5, 6)])


def test_rate_that_the_user_sets_ahead_of_close_stays():
    model, optimizer = sgd()
    controller = AutoDropController(model, optimizer, **EVERY_STEP)
    train(model, optimizer, 4, stepping(controller))
    optimizer.param_groups[0]["lr"] = 0.07
    controller.close()
    assert optimizer.param_groups[0]["lr"] == 0.07


def test_second_controller_does_not_inherit_the_end_of_a_ramp():
    model, optimizer = sgd()
    first = AutoDropController(model, optimizer, total_steps=10)
    train(model, optimizer, 10, stepping(first))
    second = AutoDropController(model, optimizer, total_steps=10)
    assert train(model, optimizer, 2, stepping(second)) == [[0.1], [0.1 * HELD]]


def test_refused_controller_leaves_the_open_one_in_charge():
    model, optimizer = sgd()
    controller = AutoDropController(model, optimizer, **EVERY_STEP)
    with pytest.raises(ValueError, match="keep_schedule"):
        AutoDropController(model, optimizer, keep_schedule=True)
    assert train(model, optimizer, 4, stepping(controller))[-1] == [0.05]


def test_group_at_the_rate_zero_is_named(warned):
    model, optimizer = sgd((0.1, 0.0))
    train(model, optimizer, 3, stepping(AutoDropController(model, optimizer)))
    assert warned().count("parameter group 1 trains at the rate zero") == 1


def test_warm_up_whose_controller_is_never_stepped_is_refused():
    model, optimizer = sgd()
    controller = AutoDropController(model, optimizer, warmup_steps=5)
    with pytest.raises(RuntimeError, match=r"no call of the controller's step\(\), and the rate stands at 0"):
        train(model, optimizer, 12)
    controller.step()
    assert controller.get_last_lr() == [0.1]


@pytest.mark.parametrize(("kind", "count"), [("Adam", "7"), ("SGD", "some"), ("scheduler", "7")])
def test_optimizer_in_mid_run_is_named(kind, count, warned):
    model, optimizer = sgd(momentum=0.5 * (kind == "SGD"))
    optimizer = torch.optim.Adam(model.parameters()) if kind == "Adam" else optimizer
    steppers = [lr_scheduler.StepLR(optimizer, 100)] if kind == "scheduler" else []
    train(model, optimizer, 7, stepping(*steppers))
    controller = AutoDropController(model, optimizer, scheduler=next(iter(steppers), None))
    train(model, optimizer, 2, stepping(*steppers, controller))
    assert warned().count(f"in mid-run: it has already taken {count} steps") == 1


def adam_run(lr, scheduled):
    model = Regressor()
    optimizer = torch.optim.Adam(model.parameters(), lr=lr)
    steppers = [lr_scheduler.LambdaLR(optimizer, lambda _: 1)] if scheduled else []
    steppers.append(AutoDropController(model, optimizer, scheduler=next(iter(steppers), None), **NO_DROP))
    return model, optimizer, steppers


@pytest.mark.parametrize(
    ("lr", "scheduled", "loads_all", "goes_on_at", "warning"),
    [
        (0.02, False, True, 0.02, None),
        (0.005, True, True, 0.02, None),  # as without AutoDrop, the scheduler restores its own rate
        (0.005, False, True, 0.005, "the learning rate is 0.005; the checkpoint had 0.02"),
        (0.005, False, False, 0.005, "the learning rate is 0.005; the checkpoint had 0.02"),
        (0.005, True, False, 0.005, "the learning rate is 0.005; the checkpoint had 0.02"),
    ],
)
def test_resume_with_another_learning_rate(lr, scheduled, loads_all, goes_on_at, warning, said):
    model, optimizer, steppers = adam_run(0.02, scheduled)
    train(model, optimizer, 5, stepping(*steppers))
    saved = [copy.deepcopy(part.state_dict()) for part in (optimizer, *steppers)]
    model, optimizer, steppers = adam_run(lr, scheduled)
    for part, state in list(zip((optimizer, *steppers), saved, strict=True))[0 if loads_all else -1 :]:
        part.load_state_dict(state)
    assert train(model, optimizer, 2, stepping(*steppers)) == [[pytest.approx(goes_on_at)]] * 2
    warnings = [line for line in said(30) if "replacing the decay" not in line]
    assert [warning in line for line in warnings] == [True] * bool(warning)


def test_the_rate_of_an_optimizer_that_was_loaded_first_is_no_new_one(warned):
    loop = Loop(total_steps=100).run(90)
    optimizer = torch.optim.SGD(loop.model.parameters(), lr=loop.controller.get_last_lr()[0])
    longer = AutoDropController(loop.model, optimizer, total_steps=200)
    longer.load_state_dict(loop.controller.state_dict())
    assert longer.get_last_lr()[0] > 0.04 and "the checkpoint had" not in warned()


def test_a_placeholder_for_the_length_is_only_a_cap():
    options = {"interval": 2, "threshold": 180}
    capped, open_ended = (Loop(total_steps=total, **options).run(100) for total in (10**9, None))
    assert capped.rates == open_ended.rates and capped.rates[-1] < 0.1


def test_a_loop_that_trains_on_after_its_ramp_comes_back_to_a_tenth_of_the_rate():
    rates = Loop(total_steps=100).run(200).rates
    assert rates[100:103] == pytest.approx([0, 0.001 * HELD, 0.002 * HELD])
    assert rates[110:] == pytest.approx([0.01 * HELD] * 90)


def test_a_constant_rate_is_held_in_full():
    model, optimizer = sgd()
    loop = Loop(model, optimizer, scheduler=lr_scheduler.LambdaLR(optimizer, lambda _: 1), total_steps=200).run(20)
    assert loop.rates == [0.1] * 20


@pytest.mark.parametrize(
    "make",
    [
        partial(get_scheduler, "cosine_with_min_lr", scheduler_specific_kwargs={"min_lr": 0.01}, **TEN_OF_100),
        partial(get_scheduler, "polynomial", scheduler_specific_kwargs={"lr_end": 0.01}, **TEN_OF_100),
        partial(lr_scheduler.CosineAnnealingLR, T_max=100, eta_min=0.01),
    ],
)
def test_the_ramp_keeps_the_schedules_floor(make):
    optimizer = torch.optim.SGD((model := Regressor()).parameters(), lr=0.1)
    rates = Loop(model, optimizer, scheduler=make(optimizer), total_steps=100).run(100).rates
    assert min(rates[10:]) == rates[-1] == pytest.approx(0.01)


def test_a_warm_up_that_is_made_after_the_controller_is_refused_at_the_first_step():
    loop = Loop(total_steps=100)
    get_scheduler("linear", loop.optimizer, **TEN_OF_100)
    with pytest.raises(RuntimeError, match="made after the controller"):
        loop.run(1)


@pytest.mark.parametrize("saved_at", range(8, 13))
@pytest.mark.parametrize("saves_in_between", [False, True])
def test_a_resume_near_the_end_of_a_warm_up_is_exact_where_the_controller_steps_first(saved_at, saves_in_between):
    def start():
        model, optimizer = sgd()
        scheduler = get_scheduler("linear", optimizer, **TEN_OF_100)
        return model, optimizer, AutoDropController(model, optimizer, scheduler=scheduler, total_steps=100), scheduler

    whole, resumed = start(), start()
    train(*whole[:2], saved_at - 1, stepping(*whole[2:]))
    train(*whole[:2], [saved_at - 1], stepping(*whole[2 : 3 if saves_in_between else 4]))
    for ours, theirs in zip(resumed, whole, strict=True):
        ours.load_state_dict(copy.deepcopy(theirs.state_dict()))
    for run in (whole, resumed) if saves_in_between else ():
        run[3].step()
    first, second = (train(*run[:2], range(saved_at, 100), stepping(*run[2:])) for run in (whole, resumed))
    assert first == second and whole[2].history == resumed[2].history


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickle.dumps])
def test_copy_of_a_controller_is_refused_in_words(duplicate):
    with pytest.raises(TypeError, match=r"cannot be copied or pickled.*state_dict"):
        duplicate(AutoDropController(*sgd()))


def test_copy_of_a_controlled_optimizer_is_a_plain_one():
    model, optimizer = sgd()
    controller = AutoDropController(model, optimizer, **NO_DROP)
    train(*copy.deepcopy((model, optimizer)), 3, stepping(controller))
    assert controller.history == []
