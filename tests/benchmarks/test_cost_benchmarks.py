"""The benchmarks of cost run at a tiny size, and their arithmetic is right. No test here judges a time."""

import re
import sys

import numpy as np
import pytest
import torch

from benchmarks import checkpoints, cost, overhead


def race_of(ours, plain, control):
    times = zip(overhead.ENTRANTS, (ours, plain, control), strict=True)
    return {name: overhead.Run(whole, 0.9 * whole, 0, 0, False) for name, whole in times}


def test_a_drift_that_all_meet_is_no_overhead_and_no_noise():
    drift = np.linspace(1, 3, 500)
    race = race_of(1.01 * drift, drift, drift)
    assert overhead.compare(race, "whole") == pytest.approx((0.01, 0, 0))
    assert overhead.compare(race, "rest") == pytest.approx((0.001, 0, 0))


def test_the_margin_holds_the_true_overhead_19_times_in_20():
    generator, misses = np.random.default_rng(0), 0
    for _ in range(1000):
        noise = 0.05 * generator.normal(size=(3, 500))
        added, margin, _ = overhead.compare(race_of(*(noise + np.array([[1.01], [1], [1]]))), "whole")
        misses += abs(added - 0.01) > margin
    assert 20 <= misses <= 70


def test_the_margin_is_never_below_what_the_control_shows():
    _, margin, by_control = overhead.compare(race_of(np.ones(500), np.full(500, 0.99), np.full(500, 1.01)), "whole")
    assert margin == by_control == pytest.approx(0.02)


@pytest.mark.skipif(torch.accelerator.is_available(), reason="autograd cannot run in a fork once it has met a GPU")
@pytest.mark.parametrize("subject", ["AutoDrop", "recover"])
def test_the_races_end_in_one_figure(subject, capsys, monkeypatch):
    monkeypatch.setattr("gc.freeze", lambda: None)
    overhead.whole_run(steps=2, check_steps=1, option=None if subject == "AutoDrop" else subject)
    assert re.fullmatch(rf"{subject} adds -?[\d.]+% ± [\d.]+%\.", capsys.readouterr().out.splitlines()[-1])


def test_the_long_run_has_a_row_for_each_fifth(capsys):
    overhead.long_run(500)
    assert re.findall(r"^\| (\d+) \|", capsys.readouterr().out, re.MULTILINE) == ["100", "200", "300", "400", "500"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads memory from /proc")
def test_each_method_reaches_the_state_that_is_to_be_measured():
    assert list(cost.measure([(30, 30)], torch.device("cpu"))) == list(cost.METHODS)


def test_each_policy_saves_and_loads(tmp_path):
    assert len(list(checkpoints.many_tensors(3, tmp_path))) == len(checkpoints.POLICIES)


def test_ranks_played_in_turn_leave_a_checkpoint_that_reshards_exactly(tmp_path):
    assert len(list(checkpoints.resharding(4, 3, tmp_path))) == 2
    assert len(list((tmp_path / "sharded").rglob("*.safetensors"))) == 4
    assert not torch.distributed.is_initialized()
