import pytest
import torch
from helpers import EVERY_STEP, Loop, Regressor, batch, events, sgd
from schedulefree import AdamWScheduleFree
from torch.optim import lr_scheduler
from transformers import Adafactor, get_cosine_schedule_with_warmup

from autodrop import AutoDropController

SCHEDULERS = {
    "lambda": lambda optimizer: get_cosine_schedule_with_warmup(optimizer, 4, 30),
    "step": lambda optimizer: lr_scheduler.StepLR(optimizer, 4, 0.7),
    "cosine": lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 30, eta_min=0.02),
    "one_cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=30, pct_start=0.2),
    "sequential": lambda optimizer: lr_scheduler.SequentialLR(
        optimizer, [lr_scheduler.ConstantLR(optimizer, 0.1, 5), lr_scheduler.ExponentialLR(optimizer, 0.9)], [5]
    ),
}


def rates_alone(kind, steps):
    _, optimizer = sgd()
    scheduler, rates = SCHEDULERS[kind](optimizer), []
    for _ in range(steps):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    return rates


def test_warm_up_is_linear_and_not_measured():
    loop = Loop(warmup_steps=4, policy="paper", interval=2).run(8)
    assert loop.rates == pytest.approx([0, 0.025, 0.05, 0.075, 0.1, 0.1, 0.1, 0.1])
    assert [record["step"] for record in loop.controller.history] == [6, 8]


def test_groups_keep_their_ratio_down_to_the_floor():
    loop = Loop(*sgd((0.01, 0.1)), **{**EVERY_STEP, "min_lr": 0.02}).run(7)
    assert [rates[1] for rates in loop.used_rates] == pytest.approx([0.1, 0.1, 0.1, 0.05, 0.025, 0.02, 0.02])
    assert all(small == pytest.approx(large / 10) for small, large in loop.used_rates)
    assert events(loop.controller.history) == [3, 4, 5, 6, 7]


def test_floor_never_raises_the_rate(warned):
    loop = Loop(lr=0.01, warmup_steps=2, **{**EVERY_STEP, "min_lr": 0.5}).run(8)
    assert loop.rates == [0, 0.005] + [0.01] * 6
    assert "not above min_lr=0.5" in warned()


def test_ramp_stops_at_the_floor():
    assert Loop(total_steps=20, min_lr=0.05).run(20).rates[-2:] == [0.05] * 2


@pytest.mark.parametrize("with_scheduler", [False, True])
def test_group_added_later_has_its_ratio_from_its_first_step(with_scheduler):
    model = Regressor()
    optimizer = torch.optim.SGD(model.second.parameters(), lr=0.1)
    kept = {"scheduler": lr_scheduler.ExponentialLR(optimizer, 0.9), "keep_schedule": True} if with_scheduler else {}
    loop = Loop(model, optimizer, **EVERY_STEP, **kept).run(4)
    optimizer.add_param_group({"params": model.first.parameters(), "lr": 0.03})
    loop.run(6)
    assert loop.used_rates[4][0] == pytest.approx(0.025 * (0.9**4 if with_scheduler else 1))
    assert all(added == pytest.approx(0.3 * first) for first, added in loop.used_rates[4:])
    assert events(loop.controller.history) == [3, 4, 8, 9, 10]


@pytest.mark.parametrize("kind", SCHEDULERS)
def test_kept_schedule_is_multiplied_by_the_drops(kind):
    model, optimizer = sgd()
    scheduler = SCHEDULERS[kind](optimizer)
    loop = Loop(model, optimizer, scheduler=scheduler, keep_schedule=True, **{**EVERY_STEP, "delay": 4}).run(25)
    drops = events(loop.controller.history)
    assert len(drops) >= 3
    expected = [rate * 0.5 ** sum(drop <= step for drop in drops) for step, rate in enumerate(rates_alone(kind, 25))]
    assert loop.rates == pytest.approx(expected)
    assert scheduler.get_last_lr() == loop.controller.get_last_lr() == [optimizer.param_groups[0]["lr"]]


@pytest.mark.parametrize(("kind", "warmup"), [("lambda", 4), ("step", 0), ("one_cycle", 5), ("sequential", 5)])
def test_replaced_schedule_keeps_its_warm_up_and_holds_its_peak(kind, warmup, warned):
    model, optimizer = sgd()
    loop = Loop(model, optimizer, scheduler=SCHEDULERS[kind](optimizer), policy="paper", interval=1).run(20)
    assert loop.rates == pytest.approx(rates_alone(kind, warmup) + [0.1] * (20 - warmup))
    assert loop.controller.history[0]["step"] == warmup + 1
    assert "keep_schedule" in warned()


def test_scheduler_stepped_once_an_epoch_after_the_controller():
    model, optimizer = sgd()
    scheduler = lr_scheduler.StepLR(optimizer, 1, 0.1)
    loop = Loop(model, optimizer, scheduler=scheduler, keep_schedule=True, **EVERY_STEP)
    loop.scheduler = None
    loop.run(4)
    scheduler.step()
    assert loop.run(2).rates == pytest.approx([0.1, 0.1, 0.1, 0.05, 0.0025, 0.00125])


def test_warm_up_that_nobody_steps_is_an_error():
    model, optimizer = sgd()
    loop = Loop(model, optimizer, scheduler=SCHEDULERS["lambda"](optimizer))
    loop.scheduler = None
    with pytest.raises(RuntimeError, match="not being stepped"):
        loop.run(3)


def test_scheduler_that_was_not_passed_is_found():
    def rates(*, is_passed):
        model, optimizer = sgd()
        scheduler = SCHEDULERS["lambda"](optimizer)
        loop = Loop(model, optimizer, **EVERY_STEP, **({"scheduler": scheduler} if is_passed else {}))
        loop.scheduler = scheduler
        return loop.run(12).rates

    assert rates(is_passed=False) == rates(is_passed=True)


def test_keep_schedule_needs_a_scheduler():
    with pytest.raises(ValueError, match="scheduler="):
        Loop(keep_schedule=True)


def test_tensor_rate_is_changed_in_place():
    model, rate = Regressor(), torch.tensor(0.1)
    loop = Loop(model, torch.optim.AdamW(model.parameters(), lr=rate), **EVERY_STEP).run(4)
    assert loop.optimizer.param_groups[0]["lr"] is rate
    assert rate.item() == pytest.approx(0.025)


@pytest.mark.parametrize("name", ["Adam", "RMSprop", "Adagrad", "Adafactor", "NAdam"])
def test_any_optimizer_follows(name):
    model = Regressor()
    loop = Loop(model, getattr(torch.optim, name)(model.parameters(), lr=0.01), **EVERY_STEP).run(5)
    assert loop.rates == pytest.approx([0.01, 0.01, 0.01, 0.005, 0.0025])


def rival(name):
    model, optimizer = sgd()
    if name == "ReduceLROnPlateau":
        return model, optimizer, lr_scheduler.ReduceLROnPlateau(optimizer)
    return model, {"AdamWScheduleFree": AdamWScheduleFree, "Adafactor": Adafactor}[name](model.parameters()), None


@pytest.mark.parametrize("name", ["ReduceLROnPlateau", "AdamWScheduleFree", "Adafactor"])
def test_another_controller_of_the_rate_is_refused_unless_observing(name):
    model, optimizer, scheduler = rival(name)
    with pytest.raises(ValueError, match=name):
        AutoDropController(model, optimizer, scheduler=scheduler)
    controller = AutoDropController(model, optimizer, scheduler=scheduler, observe=True, policy="paper", interval=1)
    getattr(optimizer, "train", lambda: None)()
    for step in range(2):
        model(**batch(step))["loss"].backward()
        optimizer.step()
        controller.step()
    assert controller.history[-1]["angle"] > 0


def test_closing_gives_the_scheduler_back_with_the_last_rate():
    model, optimizer = sgd()
    scheduler = lr_scheduler.StepLR(optimizer, 100)
    Loop(model, optimizer, scheduler=scheduler, **EVERY_STEP).run(4).controller.close()
    assert type(scheduler) is lr_scheduler.StepLR
    assert scheduler.get_last_lr() == [0.025]
