import pytest

pytest.importorskip("prodigyopt")

from toy_task import TOY

from benchmarks.regret.peers import linear_decay
from benchmarks.regret.range_test import RATES, range_test, steepest_rate
from benchmarks.regret.training import Training


def test_the_steepest_fall_counts_but_not_among_the_first_losses():
    losses = [9.0] + [3.0] * 40 + [2.9] * 10 + [2.5] * 10 + [2.4, 6.0]
    assert steepest_rate(losses) == pytest.approx(RATES[50], rel=0.01)


def test_the_trial_leaves_no_trace_in_the_run():
    tested = Training(TOY, None, 0, None)
    rate = range_test(tested, warmup_share=0.1)["suggested_rate"]
    plain = Training(TOY, rate, 0, None)
    linear_decay(plain, warmup_share=0.1)
    assert 1e-3 < rate < 1
    assert tested.evaluate("validation") == plain.evaluate("validation")
