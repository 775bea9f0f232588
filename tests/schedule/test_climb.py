"""How the default policy finds its rate by the angle, in a loop with no probe."""

import copy
import json
import logging
import math

import numpy as np
import pytest
import reference
from helpers import (
    Loop,
    Puppet,
    Regressor,
    events,
    flat,
    logged,
    make_trainer,
    sgd,
    stage_measurements,
    stepping,
    train,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers import get_linear_schedule_with_warmup

from autodrop import AutoDrop, AutoDropController, summarize
from autodrop.cli import main

RATE = 0.1


class World:
    """A real controller, whose angles have the noise share that `share_at(level, step)` asks for."""

    def __init__(self, share_at, **options):
        self.puppet = Puppet([1.0], **{"total_steps": 1000, **options})
        self.controller, self.levels = self.puppet.controller, []

        def staged(measurement):
            share = share_at(self.levels[-1], len(self.levels))
            angle = None if None in (share, measurement.angle) else math.degrees(math.acos(1 - share))
            return type(measurement)(angle)

        stage_measurements(self.controller, staged)

    def run(self, steps=1000):
        for _ in range(steps):
            self.levels.append(self.controller.get_last_lr()[0] / RATE)
            self.puppet.move_to([len(self.levels)])
        return self

    @property
    def timeline(self):
        return [(record["step"], record["event"]) for record in self.controller.history if record["event"]]


def best_at(best_level):
    return lambda level, _: min(1.45, max(0.1, 0.87 + 0.4 * math.log10(level / best_level)))


def test_a_right_rate_is_reached_in_two_glides_and_named_once(said):
    world = World(best_at(1)).run()
    assert world.timeline == [(30, "climb"), (150, "climb"), (360, "settled"), (410, "saturated"), (450, "drop")]
    assert world.levels[:41] == pytest.approx([1 / 16] * 30 + list(np.linspace(1 / 16, 1 / 4, 11)[1:]) + [1 / 4])
    assert set(world.levels[159:450]) == {1}
    assert [line for line in said() if "settles" in line] == [
        "AutoDrop: step 360: the rate settles at 0.1, your own, because the weights did not clearly bounce, "
        "with a noise share of 0.87."
    ]
    assert said(logging.WARNING) == []


@pytest.mark.parametrize(
    ("best_level", "highest", "held"), [(1 / 5, 1, 1 / 4), (1 / 30, 1 / 4, 1 / 16), (1 / 300, 1 / 16, 1 / 64)]
)
def test_bouncing_ends_the_climb_a_rung_lower(best_level, highest, held, warned):
    world = World(best_at(best_level)).run()
    step_back, ramp = events(world.controller.history)
    assert max(world.levels) == highest
    assert set(world.levels[step_back:ramp]) == {held}
    assert f"averaged 4 snapshots, and the rate settles at {RATE * held:.3g}, below your 0.1" in warned()


@pytest.mark.parametrize(
    "share_at",
    [lambda *_: 1.03, lambda _, step: 1.1 + 0.3 * (step // 10 % 2), lambda *_: None],
    ids=["a plateau", "scattered bouncing", "no angle"],
)
def test_without_clear_evidence_the_users_rate_is_reached(share_at):
    world = World(share_at).run()
    assert world.levels[500] == 1
    assert sum(world.levels) > 0.5 * 1000  # as much as linear decay


@pytest.mark.parametrize("directions", [100, 5000])
def test_pure_noise_does_not_stop_the_climb(directions):
    points = 100 + np.random.default_rng(1).normal(size=(61, directions)).cumsum(axis=0).astype(np.float32)
    puppet = Puppet(points[0], total_steps=100)
    for point in points[1:]:
        puppet.move_to(point)
    assert max(record["lr"] for record in puppet.controller.history) == RATE


def test_a_stop_is_undone_when_the_weights_travel_again():
    world = World(lambda _, step: 1.3 if step <= 410 else 0.3, total_steps=10_000).run(5000)
    assert (min(world.levels), world.levels[-1]) == (1 / 64, 1)


@pytest.mark.parametrize(("best_level", "max_lr", "held"), [(1, 10, 1), (12, 10, 16), (1000, 0.7, 7)])
def test_max_lr_lets_it_climb_while_the_weights_travel(best_level, max_lr, held):
    world = World(best_at(best_level), max_lr=max_lr).run()
    assert max(world.levels) == pytest.approx(held)
    assert max(record["lr"] for record in world.controller.history) <= max_lr


def test_the_rate_does_not_rise_in_the_second_half():
    world = World(lambda _, step: 0.9 if step <= 500 else 0.1, max_lr=10).run()
    assert max(world.levels) == 1


@pytest.mark.parametrize("options", [{"early_drop": False}, {"total_steps": 99}, {"observe": True}])
def test_it_goes_straight_to_the_users_rate(options):
    assert set(World(best_at(1 / 100), **options).run(20).levels) == {1}


def test_max_lr_without_the_approach_starts_from_the_users_rate():
    levels = World(best_at(1000), early_drop=False, max_lr=0.4).run(500).levels
    assert (levels[0], levels[-1]) == (1, 4)


@pytest.mark.parametrize("total_steps", [None, 100, 10**6])
def test_a_run_of_any_length_is_soon_at_a_right_rate(total_steps):
    levels = World(best_at(1), total_steps=total_steps).run(min(total_steps or 400, 400)).levels
    assert levels[0] == 1 / 16
    assert levels.index(1) < min(0.35 * (total_steps or math.inf), 350)


@settings(max_examples=25)
@given(
    st.lists(st.none() | st.floats(0, 1.9), min_size=1, max_size=9),
    st.sampled_from([None, 0.3]),
    st.integers(0, 150),
    st.integers(1, 40),
)
def test_whatever_the_angles_the_limits_hold_and_the_run_ends_at_zero(shares, max_lr, warmup, delay):
    options = {"max_lr": max_lr, "warmup_steps": warmup, "total_steps": 200, "delay": delay}
    world = World(lambda _, step: shares[step // 9 % len(shares)], **options).run(200)
    assert world.levels[:warmup] == pytest.approx([step / warmup for step in range(warmup)])
    assert max(world.levels) * RATE <= (max_lr or RATE) + 1e-15
    assert world.controller.get_last_lr() == [0]


def test_a_warm_up_is_followed_and_its_rate_judged_afterwards():
    world = World(best_at(1 / 10), warmup_steps=50).run()
    assert world.timeline[:2] == [(250, "saturated"), (290, "drop")]
    assert (world.levels[25], world.levels[289], world.levels[290]) == (0.5, 1, 1 / 4)


def test_groups_keep_their_ratio_and_get_the_users_rates_back():
    model, optimizer = sgd((1e-5, 1e-4))
    scheduler = get_linear_schedule_with_warmup(optimizer, 0, 400)
    controller = AutoDropController(model, optimizer, total_steps=400, scheduler=scheduler, max_lr=3e-4)
    rates = np.array(train(model, optimizer, 300, stepping(scheduler, controller)))
    assert rates[:, 1] == pytest.approx(10 * rates[:, 0])
    assert (rates[0, 1], rates[:, 1].max()) == pytest.approx((1e-4 / 16, 3e-4))
    controller.close()
    assert optimizer.param_groups[1]["lr"] == pytest.approx(1e-4 / 4)  # the scheduler's own


def test_real_bouncing_is_measured_and_averaged_away(warned):
    points = np.random.default_rng(0).normal(size=(40, 5000)).astype(np.float32)
    puppet = Puppet(points[0], total_steps=100)
    after = [None, *map(puppet.move_to, points[1:])]
    assert events(puppet.controller.history) == [34]
    np.testing.assert_allclose(after[34], reference.weighted_mean(points[31:35]), atol=1e-6)
    assert f"noise share of {reference.noise_share(points[10:31]):.2f}" in warned()


def test_parameters_that_change_again_and_again_do_not_keep_the_rate_low():
    model, optimizer = sgd()
    controller = AutoDropController(model, optimizer, total_steps=100)

    def alternate(step):
        model.first.requires_grad_(step % 2 == 0)

    assert train(model, optimizer, 60, alternate, stepping(controller))[-1] == [RATE]


@pytest.mark.parametrize(("lr", "max_lr", "event"), [(0.002, 1, "climb"), (3.0, None, "drop")])
@pytest.mark.slow
def test_resume_from_any_step_is_exact(lr, max_lr, event):
    options = {"lr": lr, "total_steps": 100, "max_lr": max_lr}
    whole, saved = Loop(Regressor(hidden=40), **options), []
    for _ in range(65):
        saved.append(copy.deepcopy([part.state_dict() for part in (whole.model, whole.optimizer, whole.controller)]))
        whole.run(1)
    assert events(whole.controller.history, event)
    for step, states in enumerate(saved):
        resumed = Loop(Regressor(hidden=40, seed=1), **options)
        for part, state in zip((resumed.model, resumed.optimizer, resumed.controller), states, strict=True):
            part.load_state_dict(state)
        resumed.step = step
        assert resumed.run(65 - step).rates == whole.rates[step:], f"from step {step}"
        assert np.array_equal(flat(resumed.model), flat(whole.model))


@pytest.mark.parametrize("options", [{"early_drop": False}, {"policy": "paper", "interval": 50}])
def test_a_climb_that_is_resumed_without_one_does_not_stay_low(options):
    state = World(best_at(1)).run(15).controller.state_dict()
    resumed = World(best_at(1), **options)
    resumed.controller.load_state_dict(state)
    assert resumed.run(30).levels[-1] == 1


def test_a_lower_max_lr_holds_on_resuming(warned):
    state = World(best_at(1000), max_lr=10).run(450).controller.state_dict()
    resumed = Puppet([1.0], total_steps=1000, max_lr=0.2)
    resumed.controller.load_state_dict(state)
    assert resumed.controller.get_last_lr() == [0.2]
    assert "max_lr from 10.0 to 0.2" in warned()


def test_and_in_a_ramp_that_was_asked_for():
    world = World(best_at(1000), max_lr=10).run(450)
    world.controller.finish(100)
    resumed = Puppet([1.0], total_steps=1000, max_lr=0.2)
    resumed.controller.load_state_dict(world.run(10).controller.state_dict())
    assert resumed.controller.get_last_lr() == pytest.approx([0.2 * 0.9])


@pytest.mark.parametrize(("learning_rate", "max_lr"), [(2e-4, 5e-4), (5e-5, 1e-4)])
def test_and_under_trainer_which_loads_the_climbed_rate_first(tmp_path, learning_rate, max_lr):
    arguments = {"max_steps": 300, "save_strategy": "steps", "save_steps": 150}
    first = make_trainer(tmp_path, [AutoDrop(max_lr=0.02)], learning_rate=2e-4, **arguments)
    first.train()
    assert logged(first, "learning_rate")[150] > 5e-4
    resumed = make_trainer(tmp_path, [AutoDrop(max_lr=max_lr)], learning_rate=learning_rate, **arguments)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-150"))
    assert max(logged(resumed, "learning_rate")[150:]) == pytest.approx(max_lr)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_lr": 0.05}, "max_lr=0.05 is below your learning rate, 0.1"),
        ({"max_lr": 0}, "a finite number > 0"),
        ({"max_lr": 1, "policy": "smoothed"}, "never raises the rate"),
    ],
)
def test_bad_max_lr_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Puppet([1.0], **options)


def test_max_lr_in_too_short_a_run_is_warned_of(warned):
    Puppet([1.0], total_steps=50, max_lr="1")
    assert "`max_lr` has no effect" in warned()


@pytest.mark.parametrize("observe", [False, True])
@pytest.mark.parametrize(("best_level", "word", "suggested"), [(9, "low", 0.8), (1 / 9, "high", 0.01), (1, None, None)])
def test_advice_is_logged_and_shown(tmp_path, capsys, warned, observe, best_level, word, suggested):
    World(best_at(best_level), observe=observe, output_dir=tmp_path).run().controller.close()
    main(["show", str(tmp_path)])
    advice, shown = summarize(tmp_path)["advice"], capsys.readouterr().out
    assert (advice and advice["lr"]) == suggested
    for text in (warned(), shown):
        assert text.count("looks too") == text.count(f"of 0.1 looks too {word}") == bool(word)
        assert (f"Try {suggested}." in text) == bool(word)


def test_advice_does_not_go_below_a_rate_that_the_climb_stopped_at_early(tmp_path):
    World(lambda _, step: 0.9 if step <= 30 else 1.3, output_dir=tmp_path).run().controller.close()
    assert summarize(tmp_path)["advice"]["lr"] == 0.006  # a sixteenth


@pytest.mark.parametrize(("late_share", "suggested"), [(1.3, None), (0.45, 1)])
@pytest.mark.parametrize("finish_after", [0, 100])
def test_share_that_an_interruption_put_off_never_speaks_for_a_lower_rate(
    tmp_path, finish_after, late_share, suggested
):
    first = World(best_at(1), early_drop=False).run(finish_after)
    first.controller.finish(200)
    state = first.run(200).controller.state_dict()
    second = World(lambda *_: late_share, early_drop=False, total_steps=1001, output_dir=tmp_path)
    second.controller.load_state_dict(state)
    second.run(801 - finish_after).controller.close()
    advice = summarize(tmp_path)["advice"]
    assert (advice and advice["lr"]) == suggested


def test_share_after_a_resume_with_other_settings_gives_no_lower_rate(warned):
    state = World(best_at(1), early_drop=False, total_steps=900).run(200).controller.state_dict()
    second = World(lambda *_: 1.3, early_drop=False)
    second.controller.load_state_dict(state)
    second.run(800).controller.close()
    assert "looks too" not in warned()


def test_show_names_the_rungs_and_not_the_rates_between_them(tmp_path, capsys):
    World(best_at(1), output_dir=tmp_path).run(400).controller.close()
    main(["show", str(tmp_path)])
    ends = [line.rpartition("; ")[2] for line in capsys.readouterr().out.splitlines() if " climb " in line]
    assert ends == ["the rate rises from 0.00625", "the rate rises from 0.025"]


@pytest.mark.parametrize("options", [{"total_steps": 30_000}, {"total_steps": None}, {"interval": 2}])
def test_spans_that_cannot_judge_the_rate_give_no_advice(options, warned):
    World(best_at(1 / 100), observe=True, **options).run(
        8000 if options.get("total_steps") else 1000
    ).controller.close()
    assert "looks too" not in warned()


def test_run_file_without_advice_still_reads(tmp_path):
    World(best_at(9), output_dir=tmp_path).run()
    content = json.loads((tmp_path / "autodrop_run.json").read_text())
    del content["advice"]
    (tmp_path / "autodrop_run.json").write_text(json.dumps(content))
    assert summarize(tmp_path)["advice"] is None
