"""`finish()`, `is_finished` and `open_ended` in a plain loop."""

import numpy as np
import pytest
import reference
import torch
from helpers import HELD, NO_DROP, QUICK_PAPER, Loop, Puppet, events, flat, sgd
from torch.optim.lr_scheduler import CosineAnnealingWarmRestarts, LambdaLR

from autodrop import summarize

RUNS = {
    "open-ended": {},
    "planned": {"total_steps": 1000},
    "capped": {"total_steps": 10**9, "open_ended": True},
    "paper": QUICK_PAPER,
    "smoothed": {"policy": "smoothed", "interval": 2},
}


def run_to_the_end(loop):
    while not loop.controller.is_finished:
        assert loop.run(1).step < 2000
    return loop


def resumed(loop, **options):
    other = Loop(**options)
    other.controller.load_state_dict(loop.controller.state_dict())
    other.model.load_state_dict(loop.model.state_dict())
    other.optimizer.load_state_dict(loop.optimizer.state_dict())
    for state in other.optimizer.state.values():
        state["momentum_buffer"] = state["momentum_buffer"].clone()
    other.step = loop.step
    return other


@pytest.mark.parametrize(("steps", "length"), [(None, 20), (1, 1), (2, 2), (7, 7), (90, 90)])
@pytest.mark.parametrize("run", RUNS)
def test_the_rate_ramps_to_zero_over_that_many_steps(run, steps, length, warned):
    loop = Loop(**RUNS[run]).run(200)
    (rate,), before = loop.controller.get_last_lr(), warned()
    loop.controller.finish(steps)
    assert run_to_the_end(loop).step == 200 + length
    assert loop.rates[200:] == pytest.approx([rate * left / length for left in range(length, 0, -1)])
    assert loop.controller.get_last_lr() == [0]
    assert events(loop.controller.history)[-1] > 200
    loop.controller.close()
    assert warned() == before


def test_the_first_steps_of_the_ramp_are_averaged():
    points = np.random.default_rng(0).normal(size=(141, 6)).astype(np.float32)
    puppet, weights = Puppet(points[0], **NO_DROP), {}
    for step in range(1, 141):
        weights[step] = puppet.move_to(points[step])
        if step == 100:
            puppet.controller.finish(40)
    np.testing.assert_allclose(weights.pop(109), reference.weighted_mean(points[103:110:2]), atol=1e-6)
    assert all(np.array_equal(values, points[step]) for step, values in weights.items())
    assert (events(puppet.controller.history, "finish"), events(puppet.controller.history)) == ([101], [109])


def test_weights_that_are_not_finite_stay_out_of_the_average():
    puppet = Puppet([0.0, 0.0], recover=False, **NO_DROP)
    puppet.controller.finish(20)
    weights = [puppet.move_to([np.nan if step == 3 else step, 0]) for step in range(1, 6)]
    np.testing.assert_allclose(weights[-1], reference.weighted_mean([[2, 0], [4, 0], [5, 0]]), atol=1e-6)


def test_it_may_be_called_between_the_optimizers_step_and_the_controllers():
    loop = Loop().run(49)
    hook = loop.optimizer.register_step_post_hook(lambda *_: loop.controller.finish(10))
    loop.run(1), hook.remove()
    assert run_to_the_end(loop).step == 60


def test_a_later_request_can_bring_the_end_closer_and_never_puts_it_off():
    loop = Loop(**NO_DROP).run(10)
    loop.controller.finish(100)
    loop.run(3).controller.finish(500)
    loop.run(1).controller.finish(4)
    assert run_to_the_end(loop).step == 18
    assert np.all(np.diff(loop.rates[10:]) < 0)
    assert (events(loop.controller.history), loop.controller.get_last_lr()) == ([18], [0])


@pytest.mark.parametrize("open_ended", [False, True])
def test_the_ramp_ends_by_the_last_step_of_the_run(open_ended):
    loop = Loop(total_steps=50, open_ended=open_ended).run(30)
    loop.controller.finish(1000)
    assert (run_to_the_end(loop).step, loop.controller.get_last_lr()) == (50, [0])


def test_a_ramp_that_is_under_way_gets_steeper_without_a_jump():
    loop = Loop(total_steps=90).run(80)
    (rate,) = loop.controller.get_last_lr()
    loop.controller.finish(4)
    assert run_to_the_end(loop).rates[80:] == pytest.approx([rate, rate * 0.75, rate * 0.5, rate * 0.25])


def test_a_floor_that_the_user_set_holds():
    loop = Loop(min_lr=0.02).run(20)
    loop.controller.finish(10)
    assert min(run_to_the_end(loop).rates) == pytest.approx(0.02)


@pytest.mark.parametrize("options", [{}, QUICK_PAPER])
def test_a_run_of_known_length_is_finished_at_its_last_step(options):
    assert run_to_the_end(Loop(total_steps=30, **options)).step == 30


def test_a_loop_that_does_not_stop_is_warned(warned):
    loop = Loop().run(10)
    loop.controller.finish(3)
    assert loop.run(5).rates[-2:] == [0, pytest.approx(0.1 / 13)]
    assert "controller.is_finished" in warned()


@pytest.mark.parametrize("steps", [0, -1, 2.5, "soon", True])
def test_a_bad_length_is_refused(steps):
    with pytest.raises(ValueError, match="steps="):
        Loop().controller.finish(steps)


def test_an_observer_and_a_closed_controller_cannot_finish():
    with pytest.raises(ValueError, match="observe=True"):
        Loop(observe=True).controller.finish()
    controller = Loop().controller
    controller.close()
    with pytest.raises(RuntimeError, match="closed"):
        controller.finish()


@pytest.mark.parametrize("steps_into_the_ramp", [0, 1, 3, 15])
@pytest.mark.parametrize("run", ["open-ended", "planned", "paper"])
def test_a_resume_completes_the_ramp(run, steps_into_the_ramp, warned):
    whole = Loop(**RUNS[run]).run(60)
    whole.controller.finish(20)
    other = resumed(whole.run(steps_into_the_ramp), **RUNS[run])
    assert run_to_the_end(other).controller.history == run_to_the_end(whole).controller.history
    assert np.array_equal(flat(other.model), flat(whole.model))
    assert "cannot be continued" not in warned()


@pytest.mark.parametrize(("total_steps", "end"), [(5000, 80), (70, 70)])
def test_a_resume_with_another_length_completes_the_ramp_too(total_steps, end):
    loop = Loop(total_steps=1000).run(60)
    loop.controller.finish(20)
    other = run_to_the_end(resumed(loop.run(2), total_steps=total_steps))
    assert (other.step, other.controller.get_last_lr()) == (end, [0])


@pytest.mark.parametrize("finish_at", [None, 40, 85])
def test_a_longer_run_returns_to_the_held_rate_and_ramps_again(finish_at):
    options = {"threshold": 0, "interval": 2}
    loop = Loop(total_steps=100, **options)
    if finish_at:
        loop.run(finish_at).controller.finish(5)
    longer = run_to_the_end(resumed(run_to_the_end(loop), total_steps=400, **options))
    assert longer.step == 400
    assert longer.rates[:50] == pytest.approx([0.1 * HELD] * 50)
    assert loop.step + 50 < events(longer.controller.history)[-1] <= 320
    assert longer.controller.get_last_lr() == [0]


@pytest.mark.parametrize("length", [{"total_steps": 500, "open_ended": True}, {"total_steps": 500}])
def test_a_finished_open_ended_run_that_is_given_a_length_goes_on_whatever_was_asked_at_its_end(length):
    loop = Loop().run(30)
    while not loop.controller.is_finished:
        loop.run(1).controller.finish(5)
    other = resumed(loop, **length).run(50)
    assert (other.controller.is_finished, other.rates[0]) == (False, 0.1)
    assert other.rates[10:] == [0.1 * (1 if "open_ended" in length else HELD)] * 40


@pytest.mark.parametrize("run", RUNS)
def test_a_run_that_has_ended_stays_so_however_often_it_is_resumed(run, warned):
    loop = Loop(**RUNS[run]).run(30)
    loop.controller.finish(10)
    again = resumed(resumed(run_to_the_end(loop), **RUNS[run]), **RUNS[run]).controller
    assert (again.is_finished, again.get_last_lr(), again.history) == (True, [0], loop.controller.history)
    assert "ended on request at step 40, and stays as it ended" in warned()


WAYS_UP = {
    "its own warm-up": lambda _: {"warmup_steps": 100},
    "a scheduler's": lambda optimizer: {"scheduler": LambdaLR(optimizer, lambda step: min(1, step / 100))},
    "a kept cycle": lambda optimizer: {"scheduler": CosineAnnealingWarmRestarts(optimizer, 15), "keep_schedule": True},
}


@pytest.mark.parametrize("at", [1, 10, 33])
@pytest.mark.parametrize("way_up", WAYS_UP)
def test_the_rate_never_rises_after_a_request_also_across_a_resume(way_up, at):
    def start():
        model, optimizer = sgd()
        return Loop(model, optimizer, total_steps=1000, **WAYS_UP[way_up](optimizer))

    loop, other = start().run(at), start()
    (present,) = loop.controller.get_last_lr()
    loop.controller.finish(60)
    other.controller.load_state_dict(loop.run(5).controller.state_dict())
    if other.scheduler:
        other.scheduler.load_state_dict(loop.scheduler.state_dict())
    rates = run_to_the_end(loop).rates[at:]
    assert rates[0] == present
    assert np.all(np.diff(rates) < 0)
    assert other.run(55).rates == rates[5:]


@pytest.mark.parametrize("calls_for_a_step", [1, 40])
def test_a_ramp_whose_steps_are_all_skipped_ends_and_accumulation_is_no_skip(calls_for_a_step, warned):
    def attempts_to_the_end(*, skips):
        loop, attempts = Loop(), 0
        while not loop.controller.is_finished:
            attempts += 1
            for _ in range(calls_for_a_step - 1):
                loop.controller.step()
            loop.controller.step() if skips and attempts > 23 else loop.run(1)
            if attempts == 20:
                loop.controller.finish(10)
            assert attempts < 100
        assert loop.controller.get_last_lr() == [0]
        return attempts

    assert (attempts_to_the_end(skips=False), warned()) == (30, "")
    assert attempts_to_the_end(skips=True) == 23 + 25
    assert "the loss scaler has skipped 25 steps in a row" in warned()


def test_a_cap_changes_nothing_but_the_end(warned):
    capped = Loop(total_steps=10**9, open_ended=True).run(150)
    assert capped.controller.history == Loop().run(150).controller.history != []
    assert warned() == ""


def test_the_record_shows_the_request_and_the_new_end(tmp_path):
    loop = Loop(output_dir=tmp_path, **NO_DROP).run(100)
    loop.controller.finish(20)
    run_to_the_end(loop).controller.save_state(tmp_path / "saved")
    for source in (tmp_path, tmp_path / "saved/autodrop"):
        summary = summarize(source)
        assert [(d["step"], d["event"]) for d in summary["decisions"]] == [(101, "finish"), (105, "drop")]
        assert (summary["steps"], summary["total_steps"], summary["ramp_start"]) == (120, 120, 105)
        assert summary["rates"] == pytest.approx(loop.rates)


def test_groups_keep_their_ratio_under_a_kept_schedule():
    loop = Loop(**NO_DROP)
    loop.optimizer.add_param_group({"params": [torch.zeros(1, requires_grad=True)], "lr": 0.01})
    scheduler = torch.optim.lr_scheduler.ExponentialLR(loop.optimizer, 0.9)
    loop = Loop(loop.model, loop.optimizer, scheduler=scheduler, keep_schedule=True, **NO_DROP).run(4)
    loop.controller.finish(4)
    expected = [[rate * 0.9**step * (8 - step) / 4 for rate in (0.1, 0.01)] for step in range(4, 8)]
    np.testing.assert_allclose(run_to_the_end(loop).used_rates[4:], expected)
