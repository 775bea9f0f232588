"""The comparison of schedules: its planning, its cache, its scores, and a tiny real run of each method."""

import json
import math
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from benchmarks.schedules import plan, plot, tables
from benchmarks.schedules.methods import METHODS
from benchmarks.schedules.runs import Results, Run, execute
from benchmarks.schedules.scores import collect, mean_ranks, over_linear
from benchmarks.schedules.tasks import MAIN_TASKS, TASKS

ROOT = Path(__file__).parents[2]
RECORD = ROOT / "benchmarks/schedules"


def invented(run):
    """Validation favours a rate of 0.02 and the larger options; on test data AutoDrop is a tenth better."""
    loss = 1 + math.log10(run.rate / 0.02) ** 2 - 1e-4 * sum(run.options.values())
    if run.split == "test":
        loss = (1 + run.seed) * {"auto": 0.9, "linear": 1}.get(run.method, 2)
    diverged = run.rate > 0.1 and run.method in ("step", "schedule-free")
    return {**run.describe(), "loss": None if diverged else loss, "error": 0.5, "drops": [], "met_deadline": False}


@pytest.fixture(scope="module")
def all_results(tmp_path_factory):
    """Opens the file anew for each batch of runs, as a command that is stopped and restarted does."""
    path = tmp_path_factory.mktemp("benchmark") / "results.jsonl"
    while runs := plan.missing_runs(results := Results(path), TASKS, METHODS):
        for run in runs:
            results.add(invented(run))
    return path


@pytest.fixture
def filled(all_results, tmp_path):
    return Path(shutil.copy(all_results, tmp_path))


def test_tuning_uses_other_seeds_and_validation_data_and_no_run_is_repeated(filled):
    lines = filled.read_text().splitlines()
    assert len(set(lines)) == len(lines)
    seeds = {(result["split"], result["seed"]) for result in map(json.loads, lines)}
    assert seeds == {("test", 0), ("test", 1), ("test", 2), ("validation", 100), ("validation", 101)}
    results = Results(filled)
    assert {plan.tuned_rate(results, task, method) for task in TASKS for method in METHODS} == {0.02}
    assert plan.tuned_options(results, "vit", "wsd") == {"decay_share": 0.5}
    assert [plan.final_runs(results, "vit", "auto", times)[0].rate for times in plan.MULTIPLES] == [0.002, 0.02, 0.2]


def test_scores_pair_the_seeds_share_tied_ranks_and_keep_divergence(filled):
    scores = collect(Results(filled))
    assert over_linear(scores, "auto", 1) == pytest.approx(0.9)
    ranks = mean_ranks(scores)
    assert (ranks["auto"], ranks["linear"]) == (1, 2)
    assert ranks["step"] == pytest.approx((6.5 + 6.5 + 9.5) / 3)
    assert "| step | 2.000 | 2.000 | diverged |" in tables.document(scores)
    plot.draw(scores, filled.with_suffix(".png"))
    assert filled.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_forgetting_a_method_leaves_only_its_runs_to_do(filled):
    Results(filled).forget(["auto"])
    missing = plan.missing_runs(Results(filled), TASKS, METHODS)
    assert [run.method for run in missing] == ["auto"] * 9 * len(TASKS)
    assert "| **AutoDrop** | not run | not run | not run |  |" in tables.summary(collect(Results(filled)))


def test_results_saved_by_an_editor_are_kept_and_a_cut_line_is_named(filled):
    text = filled.read_text().strip()
    filled.write_text(text, encoding="utf-8-sig", newline="\r\n")
    run = Run("vit", "linear", 1.0, 7, "test")
    Results(filled).add(invented(run))
    assert Results(filled).get(run) == invented(run)
    assert plan.missing_runs(Results(filled), TASKS, METHODS) == []
    filled.write_text(text[:-9])
    with pytest.raises(SystemExit, match=f"Line {len(text.splitlines())} of {re.escape(str(filled))}"):
        Results(filled)


class Lines:
    """Two classes on either side of a plane."""

    def __init__(self, folder):
        self.points = torch.randn(400, 4, generator=torch.Generator().manual_seed(0))
        self.labels = (self.points.sum(1) > 0).long()

    def training_batches(self, size, generator):
        while True:
            rows = torch.randint(300, (size,), generator=generator)
            yield self.points[rows], self.labels[rows]

    def batches(self, split):
        return iter([(self.points[300:], self.labels[300:])])


@pytest.mark.parametrize("method", METHODS)
def test_method_learns_and_repeats_itself(monkeypatch, method):
    task = replace(TASKS["vit"], data=Lines, model=lambda _: torch.nn.Linear(4, 2), steps=200)
    monkeypatch.setitem(TASKS, "vit", task)
    run = Run("vit", method, 0.05, 0, "test", METHODS[method].candidates[0])
    first, second = execute(run, None), execute(run, None)
    assert first["loss"] == second["loss"] < 0.3
    if method == "fixed-timing":
        assert [step for step, _ in first["drops"]] == [120]


def test_published_figures_are_those_of_the_raw_results():
    scores = collect(Results(RECORD / "results.jsonl"))
    assert plan.missing_runs(Results(RECORD / "results.jsonl"), MAIN_TASKS, METHODS) == []
    assert (RECORD / "results.md").read_text(encoding="utf-8") == tables.document(scores)
    headline = re.findall(r"^\|.*\| \d\.\d\d\d \|.*$", (ROOT / "README.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert headline
    assert set(headline) <= set(tables.summary(scores).splitlines())
