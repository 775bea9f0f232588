"""The rule that turns losses into a rate, alone and on real trials."""

import math
from functools import partial
from itertools import count

import numpy as np
import pytest
import torch
from helpers import Regressor, batch
from hypothesis import given
from hypothesis import strategies as st
from rehearsing import FAR_TOO_HIGH, RIGHT, TRIAL_STEPS, OwnLoop, held_out_loss

from autodrop.rehearsal.choice import MOST_TRIALS, Comparison, Limits, Trial, trial_steps
from autodrop.rehearsal.effect import Baseline

NOISE = np.random.default_rng(0).normal(size=20)
SGD = partial(torch.optim.SGD, momentum=0.9)


def rehearsed(losses_at, rate, **limits):
    trials, next_rate = [Trial(0.0, losses_at(0.0))], rate
    while next_rate is not None:
        trials.append(Trial(next_rate, losses_at(next_rate)))
        next_rate = (comparison := Comparison(trials, Limits(rate, **limits))).next_rate()
    return comparison.rate(), [trial.rate for trial in trials[1:]]


def valley(best, constant=0.0):
    """The gain is 0.5 at `best`, and turns into harm from e times that."""
    return lambda rate: list(constant + 2 + 0.05 * NOISE - 0.5 * (rate / best) * (1 - math.log(rate / best or 1)))


def scatter(seed):
    """With a mean of zero in each half, so that it is neither gain nor harm."""
    halves = np.random.default_rng(seed).normal(size=(2, 10))
    return (halves - halves.mean(axis=1, keepdims=True)).flatten()


def plateau(erratic_from=math.inf, harm_from=math.inf, rounding=0.0):
    """Nothing is learnt. A rate moves each loss in proportion, and an erratic one at random."""

    def losses_at(rate):
        own = scatter(int(1e9 * rate))
        moved = 0.1 * own if rate >= erratic_from else 0.1 * min(1, rate / min(erratic_from, 100)) * scatter(1)
        return list(0.69 + 0.01 * NOISE + moved + rounding * own + 0.3 * (rate >= harm_from))

    return losses_at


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
    assert rehearsed(valley(0.01), 1.0, may_rise=True, may_fall=False) == (1, [1])
    assert rehearsed(valley(0.01), 1.0, min_lr=0.2)[0] == 0.2
    rate, tried = rehearsed(valley(100), 1.0, may_rise=True, max_lr=20)
    assert rate < max(tried) == 20


@pytest.mark.parametrize("losses_at", [valley(3), plateau(erratic_from=2)], ids=["a valley", "a plateau"])
def test_a_good_rate_takes_two_trials_beside_the_one_at_zero(losses_at):
    assert rehearsed(losses_at, 1.0) == (1, [1, 1 / 3])


def test_after_a_ruined_trial_the_stride_is_longer():
    assert rehearsed(valley(1e-3), 1.0)[1][:3] == pytest.approx([1, 1 / 9, 1 / 81])


@pytest.mark.parametrize("given_rate", [0.001, 0.01, 10, 30, 100])
def test_on_a_plateau_it_settles_below_the_first_erratic_rate_and_lower_if_the_data_repeats(given_rate):
    once, repeated = (rehearsed(plateau(1), given_rate, may_rise=True, repeats_data=r)[0] for r in (False, True))
    assert 0.2 < once < 1 and repeated == pytest.approx(0.45 * once, rel=0.05)


@pytest.mark.parametrize("seed", range(20))
def test_rounding_is_not_taken_for_an_erratic_rate(seed):
    """As under DPO in bf16, where only a tuned rate moves the losses by more than rounding does."""

    def losses_at(rate):
        rounding = np.random.default_rng([seed, int(1e9 * rate)]).normal(size=20)
        return list(0.69 + 0.01 * rounding + 0.1 * rate**2 * scatter(seed))

    rate, tried = rehearsed(losses_at, 1.0)
    assert rate == 1 and len(tried) <= 6


@pytest.mark.parametrize("uses_sgd", [False, True])
@pytest.mark.parametrize("below", [valley(0.4), plateau(), plateau(rounding=0.02)])
def test_a_rate_that_did_harm_is_never_kept(below, uses_sgd):
    assert rehearsed(lambda rate: below(rate) if rate < 1 else [], 1.0, uses_sgd=uses_sgd)[0] <= 0.34


def test_a_model_that_gains_as_little_at_each_high_rate_is_not_taken_for_rounding():
    def losses_at(rate):
        return valley(1e-3)(rate) if rate < 2e-3 else list(1.97 + 0.05 * NOISE + 0.025 * scatter(int(1e9 * rate)))

    assert rehearsed(losses_at, 1.0)[0] < 2e-3


def test_a_rate_does_not_rise_on_rounding_alone():
    def losses_at(rate):
        return list(0.69 + 0.01 * scatter(int(1e9 * rate)) + 0.3 * (rate > 50))

    assert rehearsed(losses_at, 1.0, may_rise=True)[0] == 1


def test_a_trial_is_cut_short_by_a_lasting_rise_and_not_by_a_spike():
    baseline = Baseline(list(1 + 0.01 * NOISE))
    assert not baseline.is_ruined_by([1, 1, 5, 0.9, 1.1]) and not baseline.is_ruined_by([5, 5])
    assert baseline.is_ruined_by([1, 1, 1.1, 1.5, 2])


def test_a_ruined_trial_takes_fewer_steps():
    steps = count()  # which a rehearsal cannot put back
    loop = OwnLoop(FAR_TOO_HIGH)
    loop.controller.rehearse(lambda rows: (next(steps), loop.train_step(rows))[1], [batch(i, 8) for i in range(100)])
    ruined = sum(trial["loss"] is None for trial in loop.choice["trials"])
    assert ruined and next(steps) <= TRIAL_STEPS * len(loop.choice["trials"]) - 3 * ruined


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
    assert [trial_steps(steps) for steps in (100, 150, 1000, 10**4, 10**6)] == [8, 10, 32, 100, 100]
    for options in ({"total_steps": None}, {"total_steps": 10**9, "open_ended": True}):
        assert OwnLoop(**options).rehearse().choice["steps"] == 32


@pytest.mark.parametrize(("optimizer", "share"), [(torch.optim.AdamW, 0.45), (SGD, 1.7)], ids=["AdamW", "SGD"])
def test_trials_and_choice_are_those_of_fresh_runs(optimizer, share):
    def losses_of_a_fresh_run(rate):
        model, losses = Regressor(hidden=40), []
        own = optimizer(model.parameters(), lr=1.0)
        for step in range(TRIAL_STEPS):
            own.param_groups[0]["lr"] = rate * min(1, (step + 1) / 3)
            own.zero_grad()
            (loss := model(**batch(step, 8))["loss"]).backward()
            own.step()
            losses.append(loss.item())
        return losses

    choice = OwnLoop(1.0, Regressor(hidden=40), optimizer).rehearse().choice
    losses = {trial["rate"]: losses_of_a_fresh_run(trial["rate"]) for trial in choice["trials"]}
    for trial in choice["trials"]:
        own = np.mean(losses[trial["rate"]][5:])
        assert own > 1.25 * np.mean(losses[0]) if trial["loss"] is None else trial["loss"] == pytest.approx(own)
    best = min((rate for rate in losses if rate), key=lambda rate: np.nan_to_num(np.mean(losses[rate][5:]), nan=np.inf))
    assert share * best / 3**0.5 <= 1.05 * choice["rate"] <= 1.1 * share * best * 3**0.5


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
    assert "below your 3: in trials of 10 steps" in warned()
    assert not loss(FAR_TOO_HIGH, early_drop=False) < 1.2 * kept and loss(1e-4) > 1.2 * kept
