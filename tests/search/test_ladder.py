"""The search's rule, on scores that a test chooses."""

import math
from itertools import chain, repeat

import pytest
from hypothesis import given
from hypothesis import strategies as st

from autodrop.schedule.ladder import Ladder, Limits, Rung


def climb(score_at, start=2.0, may_rise=False, max_lr=None, uses_sgd=False):
    """The user's rate is 1. Returns the rates that were tried, and the one that is settled on."""
    limits, ladder = Limits(1.0, may_rise, max_lr, uses_sgd), Ladder(start)
    while (rate := ladder.next_rate(limits)) is not None:
        ladder = ladder.with_rung(Rung(rate, score_at(rate)))
    return [rung.rate for rung in ladder.rungs], ladder.settled_rate(limits)


def valley(best, start=2.0, fall=0.3, width=3.0):
    """Lowest at the rate `best`. It gains over `width` doublings below that, and blows up three above."""

    def score_at(rate):
        doublings = math.log2(rate / best)
        return start - fall * (math.exp(-((doublings / width) ** 2)) if doublings < 0 else 1 - doublings**2 / 4)

    return score_at


def test_a_rate_is_kept_as_soon_as_a_higher_one_does_better():
    assert climb(valley(8)) == ([1 / 128, 1 / 16, 1 / 4, 1 / 2, 1, 2], 1)


@pytest.mark.parametrize("best", [2, 4, 8])
@pytest.mark.parametrize("width", [1.0, 3.0])
def test_also_with_find_lr_and_where_the_estimate_is_far_lower(best, width):
    assert climb(valley(best, width=width), may_rise=True)[1] == 1


@pytest.mark.parametrize("best", [1 / 2, 1 / 16, 1 / 1024, 1 / 8192])
def test_too_high_a_rate_comes_down_to_a_fifth_of_the_valley(best):
    assert best / 12 < climb(valley(best, fall=0.6, width=4))[1] < best / 3


def test_a_sudden_fall_gets_a_smaller_share_and_sgd_a_larger():
    sudden, gradual, sgd = (
        climb(valley(1 / 4, width=width), uses_sgd=uses_sgd)[1]
        for width, uses_sgd in ((1, False), (3, False), (3, True))
    )
    assert 1.5 * sudden < gradual < sgd / 2


def test_only_find_lr_rises_and_max_lr_caps_it():
    assert climb(valley(512))[1] == 1
    assert 50 < climb(valley(512), may_rise=True)[1] < 150
    tried, rate = climb(valley(512, width=6), may_rise=True, max_lr=100)
    assert max(tried) == 100 and 10 < rate < 100


@pytest.mark.parametrize(("width", "highest_kept"), [(1.0, 4), (3.0, 32)], ids=["a sudden fall", "a gradual one"])
def test_weights_are_kept_up_to_four_times_the_rate_that_the_run_would_use(width, highest_kept):
    score_at, limits = valley(32, width=width), Limits(1.0, True, None, False)
    ladder = Ladder(2.0, tuple(Rung(2.0**power, score_at(2.0**power)) for power in range(-12, 8)))
    assert ladder.best.rate == 32
    assert ladder.kept_score(limits) == score_at(highest_kept)


@pytest.mark.parametrize(("harm_from", "rate"), [(math.inf, 1), (1, 1), (1 / 2, 0.083)])
def test_on_a_plateau_only_harm_below_the_users_rate_lowers_it(harm_from, rate):
    tried, settled = climb(lambda rate: 2.0 + 0.2 * (rate >= harm_from))
    assert (max(tried), settled) == (1, rate)


@pytest.mark.parametrize("later", [[0.6875, 0.689, 0.691], [0.6875, 0.689, 0.691, 0.9]], ids=["level", "then harm"])
def test_scores_that_only_jitter_do_not_lower_the_rate(later):
    """The first four are those of DPO in bf16, at rates far below the one at which it learns."""
    scores = chain([0.69723, 0.68487, 0.69339, 0.68633], later, repeat(later[-1]))
    tried, rate = climb(lambda _: next(scores), start=0.69315, may_rise=len(later) > 3)
    assert 1 in tried and rate > 0.3


def test_a_rate_is_not_lowered_before_some_rung_has_done_harm():
    tried, rate = climb(lambda rate: 1.95 if rate < 0.01 else 1.96)
    assert 1 in tried and rate == 1


def test_a_score_that_worsens_at_every_rate_says_nothing():
    assert climb(lambda _: 3.0) == ([1 / 128 / 8**retreats for retreats in range(5)], 1)


def test_a_blow_up_below_the_users_rate_gets_a_second_try():
    tried, rate = climb(lambda rate: math.inf if rate > 0.1 else valley(1)(rate))
    assert tried[-1] == tried[-2] and rate < 0.1


@pytest.mark.parametrize("start", [0.3, -2.0])
def test_a_loss_may_come_to_zero_or_be_negative(start):
    assert 1 / 100 < climb(valley(1 / 8, start, fall=0.3), start)[1] < 1 / 16


@given(
    st.lists(st.just(math.inf) | st.floats(-3, 3) | st.floats(1.7, 2.1) | st.just(2.0), min_size=15, max_size=15),
    st.booleans(),
    st.sampled_from([None, 1.0, 7.0]),
    st.booleans(),
)
def test_whatever_the_scores_it_ends_within_its_limits(scores, may_rise, max_lr, uses_sgd):
    remaining = iter(scores)
    tried, rate = climb(lambda _: next(remaining), may_rise=may_rise, max_lr=max_lr, uses_sgd=uses_sgd)
    assert max(tried) <= min(max_lr or math.inf, 4096 if may_rise else 4)
    assert 0 < rate <= (max_lr or math.inf if may_rise else 1)
