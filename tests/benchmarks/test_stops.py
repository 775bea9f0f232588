import json
from dataclasses import replace
from functools import partial

import pytest

pytest.importorskip("prodigyopt")

from toy_task import TOY

from autodrop import AutoDropController
from benchmarks.regret.__main__ import main as regret
from benchmarks.regret.ours import rehearse
from benchmarks.regret.training import Training
from benchmarks.stops import methods, plan
from benchmarks.stops.__main__ import main

start = partial(Training, replace(TOY, steps=220), 0.01, 0, None)


def test_a_stop_scores_what_a_run_that_ends_there_would():
    """The detours through each earlier ramp must leave no trace."""
    scores = methods.open_ended(start, finishes=True)
    training = start()
    optimizer = training.usual_optimizer()
    controller = AutoDropController(training.model, optimizer, keep_average=True)
    rehearse(controller, training, lambda: training.step(optimizer))
    steps = 0
    while not controller.is_finished:
        training.step(optimizer)
        controller.step()
        if (steps := steps + 1) == 200:
            controller.finish()
    assert steps == 220
    assert scores["finish"][-1] == methods.score(training)
    assert scores["average"] == methods.open_ended(start, finishes=False)["average"]


def test_schedule_free_goes_on_from_a_stop_as_if_there_were_none(monkeypatch):
    scores = methods.schedule_free(start, 0.1, 0.9)["average"]
    monkeypatch.setattr(methods, "STOPS", (1.0,))
    assert methods.schedule_free(start, 0.1, 0.9)["average"] == scores[-1:]


def test_publishing_needs_every_run_of_the_present_rules(set_tasks, tmp_path, monkeypatch):
    set_tasks(toy=TOY)
    folders = ["--output", str(tmp_path / "stops"), "--rates", str(tmp_path)]
    with pytest.raises(SystemExit, match="Run the regret benchmark first"):
        main(["run", *folders])
    regret(["run", "--output", str(tmp_path), "--methods", "schedule-free"])
    main(["run", *folders])
    main(["publish", *folders])

    runs = {(run["method"], run["seed"]): run for run in map(json.loads, (tmp_path / "stops/results.jsonl").open())}
    first, second = (
        runs["autodrop", s]["average"][0]["test"] / runs["planned", s]["weights"][0]["test"] for s in (0, 1)
    )
    quarter = (first * second) ** 0.5
    assert f"| the running average | {quarter:.3f} |" in (tmp_path / "stops/results.md").read_text()

    monkeypatch.setattr(plan, "RULE_VERSION", plan.RULE_VERSION + 1)
    monkeypatch.setattr(plan, "method_code", plan.method_code.__wrapped__)
    with pytest.raises(SystemExit, match=r"runs are missing, first .*method='autodrop'"):
        main(["publish", *folders])

    main(["publish", *folders, "--methods", "schedule-free"])
    published = (tmp_path / "stops/results.md").read_text()
    assert "| Schedule-Free" in published
    assert "the running average" not in published
    kept = {json.loads(line)["method"] for line in (tmp_path / "stops/results.jsonl").open()}
    assert kept == {"planned", "schedule-free", "cut-off-decay"}
