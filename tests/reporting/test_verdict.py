"""The lines that end a run, wherever they appear."""

import itertools
import json
import re

import numpy as np
import pytest
import torch
from helpers import Loop, Regressor, logged, make_trainer, rows
from transformers import PretrainedConfig

from autodrop import AutoDrop, plot, summarize
from autodrop.cli import main


def verdict_of(folder, lr, groups=(1,), steps=300, loss_weight=1, **options):
    model = Regressor(hidden=40)
    model.register_forward_hook(lambda _, inputs, output: {"loss": output["loss"] * loss_weight + 1})
    parts = [model] if len(groups) == 1 else [model.first, model.second]
    optimizer = torch.optim.AdamW(
        [{"params": p.parameters(), "lr": lr * g} for p, g in zip(parts, groups, strict=True)]
    )
    Loop(model, optimizer, total_steps=steps, output_dir=folder, **options).rehearse().run(steps)
    return summarize(folder)["verdict"]


def test_it_is_the_same_in_the_log_in_show_and_in_the_card(tmp_path, said, capsys):
    trainer = make_trainer(tmp_path, [AutoDrop], data=rows(400), max_steps=100, learning_rate=3.0)
    trainer.train()
    trainer.model.config = PretrainedConfig()
    for _ in range(2):
        trainer.create_model_card()
    capsys.readouterr()
    main(["show", str(tmp_path)])
    summary = summarize(tmp_path)
    rate = summarize(tmp_path)["found_lr"]
    assert summary["verdict"][0] == f"You gave the rate 3, and the run used {rate:g}."
    assert summary["verdict"][2:] == ["No blow-up was seen.", f"Next time, pass the rate {rate:g}."]
    for text in ("\n".join(said()), capsys.readouterr().out, (tmp_path / "README.md").read_text()):
        assert [text.count(line) for line in summary["verdict"]] == [1] * 4


def test_a_card_has_only_the_latest_runs_verdict(tmp_path):
    trainer = make_trainer(tmp_path, [AutoDrop])
    for trainer.args.learning_rate in (0.05, 0.02):
        trainer.optimizer = trainer.lr_scheduler = None
        trainer.train()
    trainer.model.config = PretrainedConfig()
    trainer.create_model_card()
    card = (tmp_path / "README.md").read_text()
    assert "You gave the rate 0.02" in card and "You gave the rate 0.05" not in card


@pytest.mark.parametrize(
    ("options", "evidence", "next_time"),
    [
        ({"lr": 0.01}, "the loss fell most at 0.01", "find_lr=True"),
        ({"lr": 0.02, "find_lr": True}, "the loss fell most at", "keep your settings"),
        ({"lr": 1e-5, "find_lr": True}, "A whole run does best below", "pass the rate 0.0"),
        ({"lr": 0.03, "loss_weight": 0}, "could not tell", "keep your rate"),
        ({"lr": 0.003, "steps": 50}, "could not tell", "keep your rate"),
        ({"lr": 1e-5, "observe": True}, "there was no rehearsal", "keep your rate"),
        ({"lr": 0.001, "max_lr": 0.003}, "fell most at 0.003", "raise max_lr"),
    ],
)
def test_it_says_what_the_evidence_allows(tmp_path, options, evidence, next_time):
    verdict = verdict_of(tmp_path, **options)
    assert evidence in verdict[1] and next_time in verdict[3]


@pytest.mark.parametrize(("last", "is_told"), [(1.5, True), (1.01, False)])
def test_it_tells_of_an_evaluation_loss_that_rose(tmp_path, last, is_told):
    loop = Loop(total_steps=40, output_dir=tmp_path)
    for loss, evaluation in ((3.0, 2.0), (2.0, 1.0), (1.0, last)):
        loop.run(10).controller.log({"loss": loss, "eval_loss": evaluation})
    loop.controller.close()
    verdict = summarize(tmp_path)["verdict"]
    assert ("rose from 1 at step 20 to 1.5 while the training loss fell" in verdict[2]) == is_told
    assert ("fewer epochs" in verdict[3]) == is_told


def test_groups_with_unlike_rates_are_each_named(tmp_path, warned):
    verdict = verdict_of(tmp_path, 3.0, groups=(0.01, 1))
    rate = summarize(tmp_path)["found_lr"]
    assert verdict[0] == f"You gave the rates 0.03 and 3, and the run used {rate / 100:.3g} and {rate:g}."
    assert f"settles at {rate / 100:.3g} and {rate:g}, below your 0.03 and 3" in warned()


def test_a_max_lr_that_leaves_no_room_is_warned_of(tmp_path, warned):
    verdict_of(tmp_path, 1e-3, groups=(0.01, 1), max_lr=1e-3, steps=100)
    assert "max_lr=0.001 leaves no room" in warned() and "you gave 1e-05 and 0.001" in warned()


@pytest.mark.parametrize(("ends", "rate"), [("stop", 0.01), ("stop", 3.0), ("finish", 0.01)])
def test_it_claims_no_rate_that_the_run_never_reached(tmp_path, ends, rate):
    loop = Loop(lr=rate, total_steps=1000, warmup_steps=100, output_dir=tmp_path).rehearse().run(60)
    if ends == "finish":
        loop.controller.finish(60)
        loop.run(60)
    loop.controller.close()
    verdict = summarize(tmp_path)["verdict"]
    assert "ended in its warm-up, before it reached" in verdict[0] and "The loss was not watched" in verdict[2]


def test_trials_that_were_cut_short_vouch_for_no_rate(tmp_path, monkeypatch):
    calls = itertools.count()
    monkeypatch.setattr("autodrop.ending.time_limit.TimeLimit.is_late_to_begin", lambda _: next(calls) > 40)
    verdict = verdict_of(tmp_path, 0.01, time_limit="1h")
    assert "could not tell" in verdict[1] and "cut short" in verdict[1] and "more time" in verdict[3]


@pytest.mark.parametrize(
    ("options", "schedule"),
    [
        ({}, "AutoDrop (held at 75% of the rate, then a linear ramp from step {} to step 100)"),
        ({"keep_schedule": True}, "AutoDrop (cosine, then a linear ramp from step {} to step 100)"),
        ({"observe": True}, "cosine"),
    ],
)
def test_the_cards_hyperparameters_are_those_that_were_used(tmp_path, options, schedule):
    arguments = {"max_steps": 100, "learning_rate": 3.0, "lr_scheduler_type": "cosine"}
    trainer = make_trainer(tmp_path, [AutoDrop(**options)], data=rows(400), **arguments)
    trainer.train()
    trainer.model.config = PretrainedConfig()
    trainer.create_model_card()
    lines = (tmp_path / "README.md").read_text().splitlines()
    assert f"- learning_rate: {logged(trainer, 'learning_rate')[0]}" in lines and "- train_batch_size: 4" in lines
    assert f"- lr_scheduler_type: {schedule.format(summarize(tmp_path)['ramp_start'])}" in lines


def test_the_log_speaks_of_rates_and_losses(tmp_path, said):
    make_trainer(tmp_path, [AutoDrop], data=rows(2000), max_steps=400, learning_rate=0.02, warmup_steps=40).train()
    opening, _, saturation, drop = said()[:4]
    assert "75% of the rate is held after 40 steps of warm-up" in opening and "by step 320 of 400" in opening
    assert re.search(r"at a loss of [01]\.\d+: .*wander .* where 0° is straight on", saturation)
    assert re.search(r"at a loss of [01]\.\d+: .*the rate drops from 0.015 on a ramp to 0 at the last step.$", drop)


def test_the_plot_leads_with_the_loss_that_a_loop_passes_to_step(tmp_path):
    pytest.importorskip("matplotlib")
    loop = Loop(total_steps=35, output_dir=tmp_path)
    for step in range(1, 36):
        loop.optimizer.step()
        loop.controller.step(100.0 - step / 10)
    loss, rate, *_ = plot(tmp_path).axes
    assert loss.lines[0].get_xydata() == pytest.approx(np.array([[10, 99.45], [20, 98.45], [30, 97.45], [35, 96.7]]))
    assert (rate.get_ylabel(), rate.get_ylim()[0]) == ("learning rate", 0)


def test_the_plot_has_the_trials_and_any_logged_value(tmp_path):
    pytest.importorskip("matplotlib")
    trainer = make_trainer(tmp_path, [AutoDrop], data=rows(400), max_steps=100, learning_rate=0.01)
    trainer.train()
    _, _, metric, _, search = plot(tmp_path, metric="grad_norm").axes
    assert list(metric.lines[0].get_ydata()) == logged(trainer, "grad_norm")
    _, *trials = json.loads((tmp_path / "autodrop_run.json").read_text())["choice"]["trials"]
    assert search.lines[0].get_xydata().tolist() == sorted([trial["rate"], trial["loss"]] for trial in trials)


def test_a_trial_that_diverged_is_in_the_picture(tmp_path):
    pytest.importorskip("matplotlib")
    verdict_of(tmp_path, 300.0, steps=100)
    assert plot(tmp_path).axes[-1].get_xlim()[1] > 300
