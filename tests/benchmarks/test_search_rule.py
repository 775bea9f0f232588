import math
from dataclasses import replace

import pytest

from benchmarks.search.climb import next_rate
from benchmarks.search.ladder import Rung, Setting
from benchmarks.search.rule import Constants, settle

DEFAULT = Setting(user_rate=1.0, find_lr=False, uses_sgd=False)
FREE = replace(DEFAULT, find_lr=True)


def climb(score_at, setting, scatter=0.0):
    """The settled rate, and the rates tried. The first weights score 1."""
    ladder = [Rung(0.0, (1.0, 1.0))]
    while (settled := settle(ladder, setting, Constants())) is None:
        rate, offset = next_rate(ladder, setting.user_rate), scatter * (-1) ** len(ladder)
        ladder.append(Rung(rate, (score_at(rate) + offset, score_at(rate) - offset)))
        assert len(ladder) < 30
    return settled, [rung.rate for rung in ladder[1:]]


def valley(best_rate, fall):
    """Each doubling past the best rate costs 0.1."""

    def score_at(rate):
        doublings = math.log2(rate / best_rate)
        return 1 - fall + 0.1 * doublings if doublings > 0 else 1 - fall * (rate / best_rate) ** 0.5

    return score_at


def test_a_rate_well_below_the_best_rung_is_kept_without_climbing_to_the_end():
    settled, tried = climb(valley(64, fall=0.8), DEFAULT)
    assert (settled, tried[0], tried[-1]) == (1.0, 1 / 32, 4.0)


@pytest.mark.parametrize(("fall", "share"), [(0.5, 1 / 4), (0.2, 0.12), (0.04, 1 / 32)])
def test_the_less_was_gained_the_further_below_the_best_rung_it_settles(fall, share):
    assert climb(valley(1 / 2, fall), DEFAULT)[0] == pytest.approx(share / 2)


def test_sgd_has_a_share_of_its_own():
    assert climb(valley(1 / 2, fall=0.04), replace(DEFAULT, uses_sgd=True))[0] == pytest.approx(1 / 6)


@pytest.mark.parametrize(("best_rate", "settled"), [(64, 16), (8, 1)])
def test_find_lr_rises_only_to_a_clearly_higher_rate(best_rate, settled):
    assert climb(valley(best_rate, fall=0.5), FREE)[0] == settled


def test_harm_that_the_batches_disagree_on_is_no_evidence():
    assert climb(valley(1 / 2, fall=0.2), DEFAULT, scatter=0.05)[0] > climb(valley(1 / 2, fall=0.2), DEFAULT)[0]


@pytest.mark.parametrize("setting", [DEFAULT, FREE])
@pytest.mark.parametrize(("cliff", "settled"), [(2, 1), (1 / 2, 1 / 8)])
def test_on_a_plateau_only_harm_moves_the_rate(setting, cliff, settled):
    assert climb(lambda rate: 1.0 if rate < cliff else 2.0, setting)[0] == settled


def test_a_first_rung_that_does_harm_is_followed_by_a_lower_one():
    settled, tried = climb(lambda rate: 5.0 if rate > 1 / 1000 else valley(1 / 1024, fall=0.5)(rate), DEFAULT)
    assert tried[:4] == [1 / 32, 1 / 256, 1 / 2048, 1 / 1024]
    assert settled == 1 / 4096
