import importlib
import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import count
from threading import Barrier

import pytest

pytest.importorskip("prodigyopt")

from toy_task import TOY

from benchmarks.regret import __main__ as command
from benchmarks.regret import confirm, runs, tables, worker
from benchmarks.regret.__main__ import main
from benchmarks.regret.digest import digest
from benchmarks.regret.methods import METHODS
from benchmarks.regret.plan import make_plan, missing_runs
from benchmarks.regret.results import Results
from benchmarks.regret.runs import Run, execute
from benchmarks.regret.tasks import TASKS

SOURCE = """
from functools import cache
SIZE = 3
UNUSED = 1
@cache
def helper(x):
    return x + SIZE
class Model:
    def forward(self, x):
        return helper(x)
"""
_names = count()


@pytest.fixture
def results(set_tasks, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return Results(tmp_path / "results.jsonl")


@pytest.fixture
def made(monkeypatch):
    """Runs made so far, by a stand-in whose validation loss is best at 0.03, and test loss at 0.003."""
    made = []

    def pretend(run, folder):
        made.append(run)
        penalty = 1.1 if run.options.get("decay_share") == 0.2 else 1
        scores = {
            split: {"loss": penalty * (1 + abs(math.log10((run.rate or 0.3) / best)))}
            for split, best in (("validation", 0.03), ("test", 0.003))
        }
        return {**run.describe(), **scores, "found_lr": run.rate, "extra_steps": 6, "cpu_seconds": 1}

    monkeypatch.setattr(command, "execute", pretend)
    return made


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    before = set(sys.modules)

    def write(source):
        name = f"digested_{next(_names)}"
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text(source)
        importlib.invalidate_caches()
        return name

    yield write
    for name in set(sys.modules) - before:
        del sys.modules[name]


@pytest.mark.parametrize(
    ("old", "new", "changes"),
    [
        ("x + SIZE", "(x  +\n SIZE)  # why", False),
        ("def helper(x):", 'def helper(x: int) -> int:\n    """Adds."""', False),
        ("UNUSED = 1", "UNUSED = 2", False),
        ("SIZE = 3", "SIZE = 4", True),
        ("x + SIZE", "x - SIZE", True),
    ],
)
def test_digests_follow_the_code_that_is_used(package, old, new, changes):
    names = package(SOURCE), package(SOURCE.replace(old, new))
    assert len({digest(importlib.import_module(name).Model, within=name) for name in names}) == 1 + changes


def test_the_search_widens_to_the_best_validation_loss(results, made, tmp_path):
    main(["run", "--output", str(tmp_path), "--methods", "wsd", "--seeds", "1"])
    results.reload()
    for method, rates in (("linear", [0.003, 0.03, 0.3]), ("wsd", [0.03])):
        assert [runs[0].rate for runs in make_plan(results, "toy", method, 1).columns.values()] == rates
    assert make_plan(results, "toy", "wsd", 1).columns["tuned"][0].options["decay_share"] == 0.5


def test_the_search_goes_down_from_rates_that_diverge(results):
    for run in missing_runs(results, ["toy"], []):
        results.add({**run.describe(), "validation": {"loss": None}})
    assert {run.rate for run in missing_runs(results, ["toy"], [])} == {1e-4}


def test_held_out_tasks_run_only_on_request_and_last(results, set_tasks, made, tmp_path):
    set_tasks(secret=replace(TOY, is_held_out=True), toy=TOY)
    assert missing_runs(results, list(TASKS), list(METHODS))[0].task == "toy"
    main(["run", "--output", str(tmp_path), "--methods", "linear"])
    assert {run.task for run in made} == {"toy"}


def test_a_changed_task_loses_only_its_own_results(results, set_tasks, made, tmp_path):
    set_tasks(toy=TOY, other=TOY)
    main(["run", "--output", str(tmp_path), "--methods", "linear"])
    set_tasks(toy=replace(TOY, title="Renamed"), other=replace(TOY, steps=61))
    results.reload()
    assert {run.task for run in missing_runs(results, list(TASKS), [])} == {"other"}
    assert results.prune() == len(made) / 2
    assert {json.loads(line)["task"] for line in (tmp_path / "results.jsonl").read_text().splitlines()} == {"toy"}


def test_a_new_rule_version_takes_away_autodrops_figures(results, made, tmp_path, monkeypatch):
    output = ["--output", str(tmp_path)]
    main(["run", *output])
    main(["publish", *output])
    published = (tmp_path / "results.md").read_text()
    assert "| linear decay | 0.500 | 1.000 | 1.500 |" in published and "| Toy | 0.03 | 2.000 |" in published
    assert "| Toy | 1.000 | 0.500 | 1.000 | 1.261 | 1.500 | 2.000 |" in published
    assert "| Toy | 10% (2 of 2) |" in published
    assert "| all tasks | 1.000 |" in published.partition("## The held-out seed 2")[2].partition("##")[0]

    monkeypatch.setattr(runs, "RULE_VERSION", 0)
    monkeypatch.setattr(runs, "method_code", runs.method_code.__wrapped__)
    main(["publish", *output])
    published = (tmp_path / "results.md").read_text()
    assert "| AutoDrop, with" not in published and "| linear decay | 0.500 | 1.000 |" in published


def test_a_blow_up_in_any_run_is_counted_and_named(results, set_tasks, tmp_path):
    set_tasks(toy=TOY)
    for rate, events in [(1, []), (2, [[9, "recovery"]])]:
        results.add({**Run("toy", "autodrop", rate, 0).describe(), "events": events})
    document = tables.document(results, ["toy"], "test", 2, shows_gaps=False)
    assert "Of its 2 runs" in document and "1 reported a blow-up. One was autodrop on toy at 2." in document


def test_what_is_incomplete_is_marked_in_a_preview_and_is_not_published(results, set_tasks, made, tmp_path, capsys):
    set_tasks(toy=TOY, new=replace(TOY, title="Newcomer"))
    output = ["--output", str(tmp_path)]
    main(["run", *output, "--tasks", "toy"])
    main(["run", *output, "--methods", "autodrop", "--columns", "1"])
    main(["table", *output])
    assert "| Newcomer | … | … | 1.000 | … | … | … |" in capsys.readouterr().out
    main(["publish", *output])
    published = (tmp_path / "results.md").read_text()
    assert "…" not in published and "| AutoDrop | tuned |\n" in published and "| Newcomer | 1.000 |\n" in published
    assert "## The 1 tasks on which all peers have run" in published and "| Prodigy | 1.500 |" in published


def test_the_held_out_seed_runs_only_in_full_plans(results, made, tmp_path):
    main(["run", "--output", str(tmp_path), "--methods", "autodrop", "--seeds", "2"])
    assert {run.seed for run in made} == {0, 1}
    main(["run", "--output", str(tmp_path), "--methods", "autodrop", "--columns", "10"])
    assert {(run.method, run.rate) for run in made if run.seed == 2} == {("linear", 0.03), ("autodrop", 0.3)}


def test_the_usual_rate_is_never_tuned(results, set_tasks, made, tmp_path):
    set_tasks(toy=replace(TOY, usual_rate=2e-5))
    main(["run", "--output", str(tmp_path), "--methods", "usual-rate"])
    results.reload()
    columns = make_plan(results, "toy", "usual-rate").columns
    assert [run.rate for runs in columns.values() for run in runs] == 6 * [2e-5]


def test_two_workers_share_the_runs_and_repeat_none(results, made, tmp_path, monkeypatch):
    pretend, both_are_running = command.execute, Barrier(2, timeout=10)

    def overlap(run, folder):
        if not made:
            both_are_running.wait()
        return pretend(run, folder)

    monkeypatch.setattr(command, "execute", overlap)
    monkeypatch.setattr(worker, "WAIT_SECONDS", 0.01)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(main, 2 * [["run", "--output", str(tmp_path), "--methods", "linear"]]))
    results.reload()
    assert len(made) == len(results.current()) == 14


def test_a_damaged_line_is_named(results, tmp_path):
    (tmp_path / "results.jsonl").write_text('\n{"task": "toy"')
    with pytest.raises(SystemExit, match="Line 2"):
        results.reload()


@pytest.mark.parametrize("uses_sgd", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_learns_and_repeats(set_tasks, method, uses_sgd):
    steps = 600 if method == "prodigy-safeguarded" else TOY.steps  # its estimate of the rate grows slowly
    set_tasks(toy=replace(TOY, uses_sgd=uses_sgd, steps=steps))
    rate = (0.1 if uses_sgd else 0.01) * METHODS[method].guess_factors[uses_sgd]
    run = Run("toy", method, rate, 0, METHODS[method].candidates[0])
    first, second = execute(run, None), execute(run, None)
    assert first["validation"] == second["validation"] != first["test"]
    assert first["test"]["error"] < 0.5  # chance is 0.9


def test_the_confirmation_repeats_only_the_runs_of_changed_rules(results, tmp_path, monkeypatch, capsys):
    made = []

    def pretend(method, rate, seed, folder):
        made.append(method)
        return {"validation": {"loss": 1 if rate == 1e-5 else 2}, "test": {"loss": rate}}

    monkeypatch.setattr(confirm, "prepare_process", lambda: None)
    monkeypatch.setattr(confirm, "fine_tune", pretend)
    for version in (1, 1, 2):
        monkeypatch.setattr(confirm, "RULE_VERSION", version)
        confirm.main(["--output", str(tmp_path), "--methods", "autodrop"])
    assert made == 3 * ["linear"] + 6 * ["autodrop"]
    assert "autodrop at 0.0001: 10.000" in capsys.readouterr().out
