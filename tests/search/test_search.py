"""The search in a loop of the user's own, with real optimizers."""

import logging
import math
import random
from functools import partial

import numpy as np
import pytest
import reference
import torch
from helpers import Loop, Normalised, Regressor, batch, events, everything, flat
from searching import probe_of, resumed, search_state, searching, settled, states_of, until_settled
from transformers import get_cosine_schedule_with_warmup

from autodrop import AutoDrop, AutoDropController
from autodrop.weights import memory

SGD = partial(torch.optim.SGD, momentum=0.9)


def final_loss(loop):
    with torch.no_grad():
        return float(loop.model(**batch(-1, 2000))["loss"])


@pytest.mark.parametrize("warmup_steps", [0, 30])
@pytest.mark.parametrize(("optimizer", "good"), [(torch.optim.AdamW, 0.005), (SGD, 0.005)], ids=["AdamW", "SGD"])
def test_a_good_rate_is_kept_and_one_far_too_high_is_mended(optimizer, good, warmup_steps, warned):
    kept = searching(good, optimizer=optimizer, warmup_steps=warmup_steps).run(300)
    assert search_state(kept.controller)["settled_rate"] == good
    assert warned() == ""
    mended = searching(300 * good, optimizer=optimizer, warmup_steps=warmup_steps).run(300)
    assert f"below your {300 * good:g}, because the probe's loss was" in warned()
    unguarded = searching(300 * good, optimizer=optimizer, early_drop=False, probe=None).run(300)
    assert final_loss(mended) < 1.05 * final_loss(kept)
    assert not final_loss(unguarded) < 1.2 * final_loss(kept)


def test_only_find_lr_settles_above_the_users_rate():
    low, found = searching(2e-5).run(300), searching(2e-5, find_lr=True).run(300)
    assert 2e-5 <= max(low.rates) <= 4 * 2e-5
    assert max(low.rates[settled(low.controller.history)["step"] :]) == 2e-5
    assert final_loss(found) < 1.05 * final_loss(searching(0.005).run(300)) < 0.8 * final_loss(low)


def test_find_lr_goes_on_from_the_weights_of_a_rate_that_it_could_use():
    """The scores are those of a classifier with a new head, which a rate that is far too high takes off its plateau."""
    scores = iter([0.692, 0.692, 0.692, 0.692, 0.691, 0.689, 0.683, 0.668, 0.57, 0.654, 0.681])
    loop, scored = None, []
    loop = searching(3e-5, find_lr=True, probe=lambda: scored.append(flat(loop.model)) or next(scores))
    search = search_state(until_settled(loop).controller)
    assert [rung["rate"] for rung in search["rungs"][4:7]] == pytest.approx([1.2e-4, 2.4e-4, 4.8e-4])
    assert search["settled_rate"] == 3e-5
    np.testing.assert_array_equal(flat(loop.model), scored[2 + 4])
    assert not any(state["exp_avg_sq"].any() for state in loop.optimizer.state.values())


def test_a_resume_among_rungs_whose_weights_are_not_kept_is_exact(warned):
    whole = searching(2e-5, find_lr=True)
    saved = [states_of(whole.run(6)) for _ in range(14)]
    assert len(search_state(whole.run(40).controller)["rungs"]) > 10
    for states in saved:
        loop = resumed(searching(2e-5, find_lr=True), states)
        assert everything(loop.run(whole.step - loop.step).model) == everything(whole.model)
    assert "stops early" not in warned()


def test_max_lr_caps_all_that_is_tried():
    loop = searching(2e-5, max_lr=0.003).run(300)
    assert max(loop.rates) == pytest.approx(0.003) and max(loop.rates) <= 0.003
    assert search_state(loop.controller)["settled_rate"] > 2e-4


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon")
def test_muon():
    def muon(parameters, lr):
        return torch.optim.Muon([p for p in parameters if p.dim() == 2], lr=lr)

    assert final_loss(searching(3.0, optimizer=muon).run(300)) < 1.05 * final_loss(searching(0.01).run(300))


def test_each_score_is_the_loss_at_the_rungs_mean_and_the_best_mean_is_kept():
    loop = until_settled(searching(0.3, total_steps=420))
    rungs = search_state(loop.controller)["rungs"]
    twin = Regressor(hidden=40)
    firsts = range(1, 8 * len(rungs), 8)  # a rung has eight steps, and every second one is a snapshot
    means = [reference.weighted_mean(loop.before_controller[first + 1 : first + 8 : 2]) for first in firsts]
    for first, rung, mean in zip(firsts, rungs, means, strict=True):
        torch.nn.utils.vector_to_parameters(torch.from_numpy(mean).float(), twin.parameters())
        assert rung["score"] == pytest.approx(probe_of(twin)().item(), rel=1e-4)
        assert loop.rates[first : first + 8] == pytest.approx([rung["rate"]] * 8)
    best = min(range(len(rungs)), key=lambda index: rungs[index]["score"])
    assert best < len(rungs) - 1
    np.testing.assert_allclose(flat(loop.model), means[best], atol=1e-6)
    assert loop.controller.state_dict()["vectors"] == {
        "trajectory": 0,
        "average": 0,
        "running": 0,
        "rung": 0,
        "best": 0,
        "good": 0,
    }


def test_the_rate_warms_up_after_the_search_and_then_the_angle_takes_over():
    loop = searching(0.3, total_steps=400).run(400)
    step, rate = settled(loop.controller.history)["step"], search_state(loop.controller)["settled_rate"]
    assert loop.rates[step : step + 17] == pytest.approx([*np.linspace(0, rate, 17)[1:], rate])
    assert events(loop.controller.history, "saturated")
    assert loop.controller.get_last_lr() == [0]


@pytest.mark.parametrize("keep_schedule", [False, True])
def test_a_long_warm_up_goes_on_after_it_and_groups_keep_their_ratio(keep_schedule):
    model = Regressor(hidden=40)
    groups = [{"params": model.first.parameters(), "lr": 0.1}, {"params": model.second.parameters(), "lr": 1.0}]
    optimizer = torch.optim.AdamW(groups)
    scheduler = get_cosine_schedule_with_warmup(optimizer, 150, 300)
    options = {"scheduler": scheduler, "keep_schedule": keep_schedule, "total_steps": 300}
    loop = Loop(model, optimizer, probe=probe_of(model), **options).run(160)
    rates, rate = np.array(loop.used_rates), search_state(loop.controller)["settled_rate"]
    assert rates[:, 1] == pytest.approx(10 * rates[:, 0])
    assert rates[1, 1] == 1 / 128
    assert rates[100:151, 1] == pytest.approx(rate * np.arange(100, 151) / 150)
    assert (rates[159, 1] < rate) == keep_schedule


@pytest.mark.parametrize(("total_steps", "latest"), [(100, 50), (1000, 246), (None, 246), (10**6, 7600)])
def test_a_run_of_any_length_finds_its_rate_soon_and_cheaply(total_steps, latest):
    model, calls = Regressor(hidden=40), []
    loop = searching(1.0, model, total_steps=total_steps, probe=lambda: calls.append(1) or probe_of(model)())
    while not events(loop.controller.history, "settled"):
        loop.run(1).before_controller.clear()
    assert loop.step <= latest
    assert len(calls) <= 17
    assert search_state(loop.controller)["settled_rate"] < 0.05


@pytest.mark.parametrize(("epochs", "drop"), [(1, 240), (3, 100), (30, 240)])
def test_over_a_few_epochs_the_first_one_ends_the_hold(epochs, drop):
    history = searching(1e-5, steps_per_epoch=300 // epochs).run(300).controller.history
    assert drop - 3 < events(history)[0] <= drop


def test_scoring_leaves_no_trace_in_modes_statistics_or_random_numbers():
    model, seen = Normalised(), []
    model.noise, model.frozen = torch.nn.Dropout(), torch.nn.BatchNorm1d(3).eval()

    def generators():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    def probe():
        draws = torch.rand(()).item(), np.random.rand(), random.random()
        modes = (
            torch.is_grad_enabled(),
            model.training,
            model.noise.training,
            model.dropout.training,
            model.frozen.training,
        )
        seen.append((modes, draws))
        loss = probe_of(model)()
        model.train()  # as a user's own evaluation would
        return loss

    loop = searching(0.01, model, probe=probe)
    model(**batch(0))["loss"].backward()
    loop.optimizer.step()
    before = everything(model), generators()
    loop.controller.step()
    assert (everything(model), generators()) == before
    assert (model.training, model.dropout.track_running_stats, model.frozen.training) == (True, True, False)
    torch.rand(3)
    loop.run(20)
    assert len(seen) > 3 and set(seen) == {((False, False, False, True, False), seen[0][1])}


def test_a_score_inside_autocast_leaves_the_next_step_its_gradients():
    loop = searching()
    with torch.autocast("cpu"):
        loop.run(1)
        loop.model(**batch(0))["loss"].backward()
    assert loop.model.first.weight.grad.any()


@pytest.mark.parametrize("optimizer", [torch.optim.AdamW, SGD, torch.optim.NAdam])
def test_a_rung_that_diverges_leaves_nothing_behind(optimizer):
    model = Normalised()
    loop = searching(0.1, model, optimizer, total_steps=150).run(7)
    good = everything(model)
    hook = model.first.weight.register_hook(lambda gradient: gradient * math.nan)
    loop.run(3)
    hook.remove()
    assert everything(model) == {**good, "dropout.num_batches_tracked": 10}
    assert final_loss(loop.run(140)) < 1.7
    assert "inf at" in settled(loop.controller.history)["reason"]


def test_one_accident_does_not_cost_the_user_a_good_rate():
    loop = searching(0.005).run(9)
    hook = loop.model.first.weight.register_hook(lambda gradient: gradient * math.nan)
    loop.run(1)
    hook.remove()
    assert search_state(until_settled(loop).controller)["settled_rate"] == 0.005


def test_a_huge_gradient_of_an_undone_rung_does_not_freeze_adam():
    loop = searching(0.005, total_steps=150).run(7)
    hook = loop.model.first.weight.register_hook(lambda gradient: gradient * 1e15)
    loop.model.second.bias.data += 100
    loop.run(3)
    hook.remove()
    before = loop.model.first.weight.detach().clone()
    assert (loop.run(50).model.first.weight - before).abs().mean() > 1e-3


def test_weights_that_overflow_in_every_step_do_not_stall_the_search():
    loop = searching(0.02, total_steps=1000).run(35)
    good = search_state(loop.controller)
    loop.model.second.bias.data.fill_(math.inf)
    loop.run(1)
    for _ in range(6):  # a loss scaler skips them
        loop.controller.step()
    assert probe_of(loop.model)().item() == pytest.approx(good["rungs"][-1]["score"])


@pytest.mark.parametrize(
    ("probe", "reason"),
    [
        (lambda: 1 / 0, "cannot be run (ZeroDivisionError: division by zero)"),
        (lambda: torch.ones(3), "cannot be run (ValueError"),
        (lambda: None, "cannot be run (TypeError"),
        (lambda: math.nan, "loss is not finite from the start"),
        (lambda: 0.0, "loss is zero from the start"),
        (partial(next, iter(range(1, 99))), "batches are not fixed: it gave 1 and 2"),
    ],
)
def test_with_a_useless_probe_the_users_rate_is_followed(probe, reason, said):
    loop = searching(0.01, probe=probe, warmup_steps=10).run(30)
    assert loop.rates == pytest.approx([0.001 * min(step, 10) for step in range(30)])
    (line,) = said(logging.WARNING)
    assert "cannot search for the rate" in line and reason in line
    assert not any("settles" in line for line in said())


def test_a_probe_that_fails_later_still_leads_back_to_the_best_weights(warned):
    model = Regressor(hidden=40)
    loop = searching(0.02, model, probe=lambda: probe_of(model)() if loop.step < 8 else 1 / 0, total_steps=150)
    loop.run(7)
    best = flat(model)
    assert search_state(loop.controller)["rungs"][-1]["score"] < search_state(loop.controller)["start"]
    assert np.array_equal(flat(loop.run(3).model), best)
    assert loop.run(20).rates[-1] == 0.02


def test_with_no_room_on_the_host_there_is_no_search(monkeypatch, tmp_path, warned):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "own").write_text("0::/job/step\n")
    for folder, limit in (("job", "10000"), ("job/step", "max")):
        (tmp_path / folder / "memory.max").write_text(limit)
        (tmp_path / folder / "memory.stat").write_text("anon 5000\nfile 4000\n")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert searching(0.01).run(3).rates == [0, 0.01 / 128, 0.01 / 128]  # its two copies take 2,904 bytes
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert searching(0.01).run(3).rates == [0, 0.01, 0.01]
    assert "the host lacks the memory" in warned()


@pytest.mark.parametrize("change", ["load", "freeze"])
def test_what_the_user_does_to_the_weights_is_never_undone(change, warned):
    loop = searching(1.0).run(11)
    if change == "load":
        loop.model.load_state_dict(Regressor(hidden=40, seed=5).state_dict())
    else:
        loop.model.first.requires_grad_(False)
    assert np.array_equal(flat(loop.run(2).model), loop.before_controller[-1])
    assert "changed outside the optimizer" in warned()


def test_a_scheduler_that_cannot_be_played_ahead_is_followed(said):
    model = Regressor()
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 10, int(model.training)))
    loop = Loop(model, optimizer, scheduler=scheduler, total_steps=300, probe=probe_of(model)).run(20)
    assert loop.rates == pytest.approx([0.001 * min(step, 10) for step in range(20)])
    assert sum("no search for the rate" in line for line in said()) == 1


@pytest.mark.parametrize("options", [{"early_drop": False}, {"observe": True}, {"total_steps": 99}])
def test_these_mean_no_search(options, warned):
    assert set(searching(0.01, probe=lambda: 1 / 0, **options).run(20).rates) == {0.01}
    assert "`probe` has no effect" in warned()


@pytest.mark.parametrize("probe", [batch(0), Regressor()])
def test_a_probe_must_be_a_function(probe):
    for make in (AutoDrop, searching):
        with pytest.raises(TypeError, match="probe must be a function"):
            make(probe=probe)


def test_find_lr_needs_the_default_policy():
    with pytest.raises(ValueError, match="find_lr=True is not allowed"):
        AutoDrop(find_lr=True, policy="paper")


def test_finish_in_the_search_goes_back_to_the_best_weights_and_never_raises_the_rate():
    loop = searching(100.0, total_steps=1000).run(5)
    loop.controller.finish(20)
    loop.run(1)
    assert np.array_equal(flat(loop.model), flat(Regressor(hidden=40)))
    while not loop.controller.is_finished:
        loop.run(1)
    assert loop.rates[5:] == sorted(loop.rates[5:], reverse=True)
    assert (loop.step, loop.controller.get_last_lr()) == (25, [0])


def test_a_loop_that_is_left_in_the_search_is_warned(warned):
    searching(0.01).run(6).controller.close()
    assert "the run ended at step 6, in the search" in warned()


def test_the_running_average_has_no_weights_from_the_search():
    loop = until_settled(searching(1.0, total_steps=None, keep_average=True))
    points = [flat(loop.model)]
    points += [flat(loop.run(1).model) for _ in range(5)]
    with loop.controller.averaged():
        assert np.all(
            (np.min(points, axis=0) - 1e-6 <= flat(loop.model)) & (flat(loop.model) <= np.max(points, axis=0) + 1e-6)
        )


def test_the_floor_holds_for_the_settled_rate_and_not_for_the_rungs():
    loop = until_settled(searching(1.0, min_lr=0.2))
    assert min(loop.rates[1:]) < 0.2
    assert set(loop.run(20).rates[-20:]) == {0.2}


@pytest.mark.parametrize(("lr", "options"), [(3.0, {}), (1e-4, {"find_lr": True, "keep_average": True})])
@pytest.mark.parametrize("make_model", [Regressor, Normalised])
def test_resume_from_any_step_is_exact(lr, options, make_model):
    whole, saved = searching(lr, make_model(), total_steps=150, **options), []
    for _ in range(55):
        saved.append(states_of(whole))
        whole.run(1)
    assert settled(whole.controller.history)["step"] < 50
    for step, states in enumerate(saved):
        loop = resumed(searching(lr, make_model(), total_steps=150, **options), states).run(55 - step)
        assert loop.rates == whole.rates[step:], f"from step {step}"
        assert everything(loop.model) == everything(whole.model)
        assert loop.controller.history == whole.controller.history


@pytest.mark.parametrize("options", [{"probe": None}, {"early_drop": False}, {"policy": "paper", "interval": 50}])
def test_a_resume_that_cannot_search_goes_back_to_the_best_weights(options):
    first = searching(0.01).run(14)
    best = search_state(first.controller)["rungs"][-1]["score"]
    first.model.second.bias.data += 100
    first.run(1)
    loop = until_settled(resumed(searching(0.01, **options), states_of(first)))
    assert probe_of(loop.model)().item() <= best
    assert loop.run(20).rates[-1] == 0.01


def test_a_resume_with_other_batches_in_the_probe_does_not_compare_their_scores(warned):
    first, model = searching(0.005).run(14), Regressor(hidden=40)
    loop = searching(0.005, model, probe=lambda: 3 * model(**batch(5))["loss"])
    assert search_state(until_settled(resumed(loop, states_of(first))).controller)["settled_rate"] == 0.005
    assert "the probe has changed" in warned()


def test_a_resume_with_another_length_goes_on_searching():
    whole = searching(3.0).run(8)
    loop = until_settled(resumed(searching(3.0, total_steps=2000), states_of(whole)))
    assert search_state(loop.controller) == search_state(until_settled(whole).controller)


def test_a_climb_that_is_resumed_with_a_probe_goes_on_by_the_angle():
    whole = searching(probe=None).run(20)
    assert resumed(searching(), states_of(whole)).run(100).rates == whole.run(100).rates[20:]


def test_without_a_probe_find_lr_lets_the_angle_climb():
    model = Regressor(hidden=40)
    controller = partial(AutoDropController, model, torch.optim.AdamW(model.parameters(), lr=1e-5), total_steps=300)
    assert controller(find_lr=True).get_last_lr() == [1e-5 / 16]
    assert max(searching(1e-5, probe=None, find_lr=True).run(150).rates) > 1e-4
