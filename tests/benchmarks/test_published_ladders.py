"""The published runs hold for as long as their scores lead the present rule to their rates."""

import json
import math
from pathlib import Path

import pytest

from autodrop.schedule.ladder import Ladder, Limits, Rung

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.mark.parametrize("benchmark", ["regret", "post_training"])
def test_the_recorded_scores_give_the_recorded_rates(benchmark):
    lines = (BENCHMARKS / benchmark / "results.jsonl").read_text(encoding="utf-8").splitlines()
    runs = [run for run in map(json.loads, lines) if run.get("settled_rate")]
    assert runs
    for run in runs:
        limits = Limits(run["rate"], run["options"].get("find_lr", False), None, "sgd" in run["task"])
        (_, start), *rungs = run["ladder"]
        ladder = Ladder(start)
        for recorded, score in rungs:
            rate = ladder.next_rate(limits)
            assert rate == pytest.approx(recorded, rel=1e-3), run
            ladder = ladder.with_rung(Rung(rate, math.inf if score is None else score))
        assert ladder.settled_rate(limits) == pytest.approx(run["settled_rate"], rel=0.1), run  # it has two digits
