import json
from dataclasses import replace
from pathlib import Path

import pytest

pytest.importorskip("prodigyopt")

from toy_task import TOY

from benchmarks.recordings import __main__ as command
from benchmarks.recordings import replay
from benchmarks.regret.__main__ import main as regret
from benchmarks.regret.methods import METHODS
from benchmarks.regret.runs import Run, execute

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def test_a_recording_has_the_losses_of_a_real_rehearsal(set_tasks, tmp_path, monkeypatch, capsys):
    set_tasks(toy=replace(TOY, steps=100))
    monkeypatch.setattr(command, "WHOLE_RUN_GRID", (1,))
    regret(["run", "--output", str(tmp_path), "--methods", "linear-warmup"])
    for verb in ("run", "table"):
        command.main([verb, "--output", str(tmp_path / "recorded"), "--rates", str(tmp_path)])
    assert "| geometric mean |" in capsys.readouterr().out
    recorded = json.loads((tmp_path / "recorded/results.jsonl").read_text().splitlines()[0])
    real = execute(Run("toy", "autodrop", recorded["rate"], 0, METHODS["autodrop"].candidates[0]), None)
    for rate, loss in real["trials"][:2]:
        assert sum(replay.trial_at(recorded, rate).losses[4:]) / 4 == pytest.approx(loss, rel=1e-3)


def test_the_published_runs_hold_while_the_rule_gives_their_rates():
    """Not in each run: the rates are only near those tried, and Trainer's own tasks have other dropout there."""
    lines = {name: (BENCHMARKS / name / "results.jsonl").read_text().splitlines() for name in ("recordings", "regret")}
    recordings, runs = ([*map(json.loads, lines[name])] for name in lines)
    trials = {(one["task"], one["seed"], one["options"].get("steps")): one for one in recordings}
    ratios = []
    for run in runs:
        recorded = run.get("trials") and trials.get((run["task"], run["seed"], run["trial_steps"]))
        if recorded and 1 / 11 < run["rate"] / recorded["rate"] < 11:  # from further off, the replay is too rough
            chosen, _ = replay.choose(recorded, run["rate"], may_rise=run["options"]["find_lr"])
            ratios.append(chosen / run["found_lr"])
    assert len(ratios) > 50 and sum(0.8 < ratio < 1.25 for ratio in ratios) > 0.8 * len(ratios)
