import pytest

pytest.importorskip("prodigyopt")

from toy_task import TOY

from benchmarks.regret.peers import linear_decay
from benchmarks.regret.range_test import range_test, read_rate, trial
from benchmarks.regret.training import Training


@pytest.mark.parametrize(("reading", "rate"), [("steepest", 1e-4), ("lowest", 1e-3)])
def test_the_recovery_from_a_spike_is_not_read_as_a_fall(reading, rate):
    curve = {1e-5: 3.0, 1e-4: 2.9, 1e-3: 2.5, 1e-2: 2.4, 0.1: 6.0, 1.0: 3.0}
    assert read_rate(curve, reading) == rate


def test_the_curve_is_flat_while_the_rate_is_too_low_to_learn():
    losses = [loss for rate, loss in trial(Training(TOY, None, 0, None)).items() if rate < 1e-6]
    assert losses == pytest.approx([losses[0]] * 9, rel=1e-3)


def test_the_trial_leaves_no_trace_in_the_run():
    tested = Training(TOY, None, 0, None)
    rate = range_test(tested, warmup_share=0.1, reading="steepest")["suggested_rate"]
    plain = Training(TOY, rate, 0, None)
    linear_decay(plain, warmup_share=0.1)
    assert 1e-3 < rate < 1
    assert tested.evaluate("validation") == plain.evaluate("validation")
