import json
from dataclasses import replace

import pytest

pytest.importorskip("prodigyopt")

from toy_task import TOY

from benchmarks.finders import __main__ as command
from benchmarks.finders.methods import METHODS
from benchmarks.finders.tables import Sweep
from benchmarks.regret.__main__ import main as regret
from benchmarks.regret.results import Results
from benchmarks.regret.runs import Run
from benchmarks.regret.training import Training


@pytest.mark.parametrize("name", ["lightning", "fastai", "optuna"])
def test_a_peer_finds_a_rate_that_learns(name):
    pytest.importorskip(name)
    answer = METHODS[name](Training(TOY, 1e-3, 0, None))
    assert any(1e-3 < (rate or 0) < 0.3 for rate in answer["rates"].values()) and 50 < answer["steps"] <= 150


def test_an_answer_costs_what_the_sweep_has_at_its_rate(set_tasks, tmp_path, monkeypatch):
    set_tasks(toy=replace(TOY, steps=100))
    monkeypatch.setattr(command, "prepare_process", lambda: None)
    regret(["run", "--output", str(tmp_path), "--methods", "linear-warmup"])
    flags = ["--output", str(tmp_path / "found"), "--rates", str(tmp_path), "--methods", "find-lr"]
    with pytest.raises(SystemExit, match="1 searches are missing"):
        command.main(["publish", *flags])
    for verb in ("run", "publish"):
        command.main([verb, *flags])
    results = Results(tmp_path / "results.jsonl")
    sweep, rate = Sweep(results, "toy"), json.loads((tmp_path / "found/results.jsonl").read_text())["rates"][""]
    assert f"| {sweep.regret_at(rate, 'test'):.3f} (" in (tmp_path / "found/results.md").read_text()

    def product(method, share):
        first, second = (Run("toy", method, sweep.best_rate, seed, {"warmup_share": share}) for seed in (0, 1))
        return results.loss(first, "test") * results.loss(second, "test")

    expected = (product("linear-warmup", 0.1) / product("linear", 0.0)) ** 0.5
    assert sweep.regret_at(sweep.best_rate, "test") == pytest.approx(expected)
