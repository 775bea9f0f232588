"""The rule that turns losses into a rate, alone and on real trials."""

import math
from functools import partial

import numpy as np
import pytest
import reference
import torch
from helpers import Regressor, batch
from hypothesis import given
from hypothesis import strategies as st
from rehearsing import FAR_TOO_HIGH, RIGHT, TRIAL_STEPS, OwnLoop, held_out_loss

from autodrop.rehearsal.choice import MOST_TRIALS, Comparison, Limits, Trial, trial_steps

NOISE = np.random.default_rng(0).normal(size=20)
SGD = partial(torch.optim.SGD, momentum=0.9)


def rehearsed(losses_at, rate, **limits):
    trials = [Trial(0.0, losses_at(0.0))]
    while (next_rate := (comparison := Comparison(trials, Limits(rate, **limits))).next_rate()) is not None:
        trials.append(Trial(next_rate, losses_at(next_rate)))
    return comparison.rate(), [trial.rate for trial in trials[1:]]


def valley(best, constant=0.0):
    """The gain is 0.5 at `best`, and turns into harm from e times that."""
    return lambda rate: list(constant + 2 + 0.05 * NOISE - 0.5 * (rate / best) * (1 - math.log(rate / best or 1)))


def plateau(harm_from, jitter=0.0):
    return lambda rate: list(
        0.69 + 0.01 * NOISE + 0.3 * (rate >= harm_from) + jitter * bool(rate) * (1 + 3 * NOISE[::-1])
    )


@pytest.mark.parametrize("best", [1, 2, 3, 10, 1000])
def test_a_rate_is_kept_unless_the_valley_lies_below_it(best):
    assert rehearsed(valley(best), 1.0)[0] == 1


@pytest.mark.parametrize("constant", [0, 100, -2, -50])
@pytest.mark.parametrize("best", [0.1, 3e-3, 1e-5])
def test_too_high_a_rate_comes_down_below_the_valley_whatever_the_losses_constant(best, constant):
    assert 0.3 * best < rehearsed(valley(best, constant), 1.0)[0] < 0.6 * best


def test_it_rises_only_if_it_may_and_falls_only_if_it_may():
    assert 30 < rehearsed(valley(100), 1.0, may_rise=True)[0] < 60
    assert rehearsed(valley(1e6), 1.0, may_rise=True)[0] == 1000
    assert rehearsed(valley(0.01), 1.0, may_rise=True, may_fall=False) == (1, [1, 3])
    assert rehearsed(valley(0.01), 1.0, min_lr=0.2)[0] == 0.2
    rate, tried = rehearsed(valley(100), 1.0, may_rise=True, max_lr=20)
    assert rate < max(tried) == 20


@pytest.mark.parametrize(("harm_from", "rate"), [(math.inf, 1), (2, 1), (0.9, 0.067), (0.1, 0.0074)])
def test_on_a_plateau_only_harm_at_the_users_rate_or_below_lowers_it(harm_from, rate):
    assert rehearsed(plateau(harm_from), 1.0)[0] == rate


@pytest.mark.parametrize(("given_rate", "rate"), [(1.0, 1.0), (1 / 9, 1.8)])
def test_on_a_plateau_it_rises_to_a_share_of_where_faint_gains_end(given_rate, rate):
    def losses_at(rate):
        gain = 0.01 * rate / 9 if rate < 20 else -0.01 if rate < 200 else -0.5
        return list(0.69 + 0.01 * NOISE - gain + 0.1 * min(rate / 9, 1) * (NOISE[::-1] - NOISE[:10].mean()))

    assert rehearsed(losses_at, given_rate, may_rise=True)[0] == rate


def test_a_rise_that_is_within_the_noise_is_no_harm():
    assert rehearsed(plateau(math.inf, jitter=0.04), 1.0)[0] == 1


@given(
    st.lists(st.none() | st.floats(-1e3, 1e3), min_size=20, max_size=20),
    st.booleans(),
    st.booleans(),
    st.none() | st.floats(1, 50),
)
def test_whatever_the_losses_it_ends_within_its_limits(levels, may_fall, may_rise, max_lr):
    remaining = iter([1.0, *levels])

    def losses_at(_):
        return [] if (level := next(remaining)) is None else list(level + 0.01 * NOISE)

    limits = {"may_fall": may_fall, "may_rise": may_rise or max_lr is not None, "max_lr": max_lr}
    rate, tried = rehearsed(losses_at, 1.0, **limits)
    assert len(set(tried)) == len(tried) < MOST_TRIALS and max(tried) <= (max_lr or math.inf)
    assert (0 if may_fall else 1 - 1e-9) < rate <= (max_lr or (1000 if may_rise else 1))


def test_a_trial_has_the_root_of_the_runs_steps():
    assert [trial_steps(steps) for steps in (100, 1000, 10**4, 10**6)] == [12, 32, 100, 100]
    for options in ({"total_steps": None}, {"total_steps": 10**9, "open_ended": True}):
        assert OwnLoop(**options).rehearse().choice["steps"] == 32


@pytest.mark.parametrize(("optimizer", "share"), [(torch.optim.AdamW, 0.45), (SGD, 1)], ids=["AdamW", "SGD"])
def test_trials_and_choice_are_those_of_fresh_runs_and_the_reference(optimizer, share):
    def losses_of_a_fresh_run(rate):
        model, losses = Regressor(hidden=40), []
        own = optimizer(model.parameters(), lr=1.0)
        for step in range(TRIAL_STEPS):
            own.param_groups[0]["lr"] = rate * min(1, (step + 1) / 4)
            own.zero_grad()
            (loss := model(**batch(step, 8))["loss"]).backward()
            own.step()
            losses.append(loss.item())
        return losses

    choice = OwnLoop(1.0, Regressor(hidden=40), optimizer).rehearse().choice
    losses = {trial["rate"]: losses_of_a_fresh_run(trial["rate"]) for trial in choice["trials"]}
    assert [trial["loss"] for trial in choice["trials"]] == pytest.approx([np.mean(one[6:]) for one in losses.values()])
    assert choice["rate"] == reference.chosen_rate(losses, 1.0, share) < 0.2


@pytest.mark.parametrize("warmup_steps", [0, 15])
@pytest.mark.parametrize("optimizer", [torch.optim.AdamW, SGD, torch.optim.NAdam], ids=["AdamW", "SGD", "NAdam"])
def test_a_good_rate_is_kept_and_a_wrong_one_mended(optimizer, warmup_steps, warned):
    def loss(rate, **options):
        return held_out_loss(
            OwnLoop(rate, None, optimizer, warmup_steps=warmup_steps, **options).rehearse().run().model
        )

    kept = loss(RIGHT)
    assert kept == loss(RIGHT, early_drop=False) and warned() == ""
    assert max(loss(FAR_TOO_HIGH), loss(1e-4, find_lr=True)) < 1.05 * kept
    assert "below your 3: in trials of 12 steps" in warned()
    assert not loss(FAR_TOO_HIGH, early_drop=False) < 1.2 * kept and loss(1e-4) > 1.2 * kept
