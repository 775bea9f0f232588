"""How a controller meets an optimizer, and how it leaves it."""

import copy
import pickle
from contextlib import suppress

import pytest
import torch
from helpers import EVERY_STEP, HELD, NO_DROP, Regressor, sgd, stepping, train
from torch.optim import lr_scheduler

from autodrop import AutoDropController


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


def test_warm_up_whose_controller_is_never_stepped_is_named(warned):
    model, optimizer = sgd()
    controller = AutoDropController(model, optimizer, warmup_steps=5)
    train(model, optimizer, 12)
    assert "no call of the controller's step(), and the rate stands at 0" in warned()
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
        (0.005, False, True, 0.02, "the checkpoint's learning rate, 0.02, holds, and not the optimizer's 0.005"),
        (0.005, False, False, 0.02, "the checkpoint's learning rate, 0.02, holds, and not the optimizer's 0.005"),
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


def test_and_the_warning_says_how_to_get_the_other_rate(warned):
    state = adam_run(0.02, scheduled=False)[2][0].state_dict()
    controller = adam_run(0.005, scheduled=False)[2][0]
    controller.load_state_dict(state)
    controller.get_last_lr()
    assert "load the model without AutoDrop's state." in warned()


def test_placeholder_for_the_length_is_named_at_the_start(warned):
    AutoDropController(*sgd(), total_steps=10**9)
    assert "measured only every 10000000" in warned()


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickle.dumps])
def test_copy_of_a_controller_is_refused_in_words(duplicate):
    with pytest.raises(TypeError, match=r"cannot be copied or pickled.*state_dict"):
        duplicate(AutoDropController(*sgd()))


def test_copy_of_a_controlled_optimizer_is_a_plain_one():
    model, optimizer = sgd()
    controller = AutoDropController(model, optimizer, **NO_DROP)
    train(*copy.deepcopy((model, optimizer)), 3, stepping(controller))
    assert controller.history == []
