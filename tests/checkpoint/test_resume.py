"""Resuming under Trainer and Accelerate."""

import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import Future
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from accelerate import Accelerator
from helpers import HELD, QUICK_PAPER, Regressor, batch, events, flat, logged, make_trainer
from transformers import Trainer, TrainerCallback

from autodrop import AutoDrop, AutoDropController

RUNS = {
    "paper": (QUICK_PAPER, {"warmup_steps": 3, "gradient_accumulation_steps": 2}),
    "auto": ({}, {"warmup_steps": 2}),
    "smoothed": ({"policy": "smoothed", "interval": 1, "threshold": 180}, {"warmup_steps": 2}),
    "kept": ({**QUICK_PAPER, "keep_schedule": True}, {"lr_scheduler_type": "cosine", "warmup_steps": 3}),
}


def train(folder, options=QUICK_PAPER, resume=None, callbacks=(), **arguments):
    autodrop = None if options is None else AutoDrop(**options)
    arguments = {"max_steps": 24, "save_strategy": "steps", "save_steps": 1, **arguments}
    trainer = make_trainer(folder, [*callbacks, *filter(None, [autodrop])], Regressor(dropout=0.1), **arguments)
    trainer.train(resume_from_checkpoint=resume)
    return trainer, autodrop


def outcome(trainer, autodrop):
    return (
        flat(trainer.model).tolist(),
        autodrop.history,
        logged(trainer, "learning_rate"),
        logged(trainer, "autodrop/lr"),
    )


@pytest.mark.parametrize(("run", "restore_callbacks"), [("auto", True), ("paper", True), *((r, False) for r in RUNS)])
@pytest.mark.slow
def test_trainer_resumes_exactly_from_every_step(tmp_path, run, restore_callbacks, warned):
    options, arguments = RUNS[run]
    arguments = {**arguments, "restore_callback_states_from_checkpoint": restore_callbacks}
    trainer, autodrop = train(tmp_path / "whole", options, **arguments)
    assert events(autodrop.history)
    for step in range(1, 24):
        moved = (tmp_path / f"whole/checkpoint-{step}").rename(tmp_path / f"moved and renamed {24 - step}")
        resumed = train(tmp_path / "rest", options, str(moved), save_strategy="no", **arguments)
        assert outcome(*resumed) == outcome(trainer, autodrop), f"from step {step}"
    assert warned() == ""


def test_same_callback_resumes_from_the_last_checkpoint_twice(tmp_path):
    class Stops(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            if state.global_step in (7, 13):
                control.should_save = control.should_training_stop = True

    expected = outcome(*train(tmp_path / "whole"))
    autodrop = AutoDrop(**QUICK_PAPER)
    trainer = make_trainer(tmp_path / "parts", [autodrop, Stops], Regressor(dropout=0.1), max_steps=24)
    for resume in (False, True, True):
        trainer.train(resume_from_checkpoint=resume)
    assert outcome(trainer, autodrop) == expected


def test_checkpoint_saved_by_an_earlier_callback_includes_its_step(tmp_path):
    class SavesAtOnce(TrainerCallback):  # as Trainer's just-in-time checkpoints do
        def on_step_end(self, args, state, control, **_):
            trainer._save_checkpoint(trainer.model, None)

    autodrop = AutoDrop(**QUICK_PAPER)
    trainer = make_trainer(tmp_path, [SavesAtOnce, autodrop], Regressor(dropout=0.1), max_steps=24)
    trainer.train()
    resumed = train(tmp_path / "rest", resume=str(tmp_path / f"checkpoint-{events(autodrop.history)[0]}"))
    assert outcome(*resumed)[:2] == outcome(trainer, autodrop)[:2]


@pytest.mark.slow
def test_resume_after_sigkill(tmp_path):
    trainer, autodrop = train(tmp_path / "whole")
    inside_window = events(autodrop.history)[0] - 1
    script = f"""
import os, signal, transformers
from checkpoint import test_resume
class Dies(transformers.TrainerCallback):
    def on_save(self, args, state, control, **_):
        if state.global_step == {inside_window}:
            os.kill(os.getpid(), signal.SIGKILL)
test_resume.train({str(tmp_path / "killed")!r}, callbacks=[Dies], save_total_limit=1)
"""
    process = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert process.returncode == -signal.SIGKILL, process.stderr
    job, *others = sorted(os.listdir(tmp_path / "killed"))
    assert others == ["autodrop_run.json", f"checkpoint-{inside_window}"]
    assert outcome(*train(tmp_path / "killed", resume=True)) == outcome(trainer, autodrop)
    assert not (tmp_path / "killed" / job).exists()


def test_state_is_complete_when_the_upload_is_queued(tmp_path, monkeypatch):
    queued = []

    def upload_folder(*_, folder_path, **options):
        if "path_in_repo" in options:
            queued.append(shutil.copytree(folder_path, tmp_path / f"hub/{len(queued)}"))
        future = Future()
        future.set_result(None)
        return future

    monkeypatch.setattr(Trainer, "init_hf_repo", lambda trainer, *_, **__: setattr(trainer, "push_in_progress", None))
    monkeypatch.setattr("huggingface_hub.HfApi.upload_folder", upload_folder)
    monkeypatch.setattr(transformers.trainer, "upload_folder", upload_folder, raising=False)
    whole = train(tmp_path / "run", push_to_hub=True, hub_strategy="checkpoint", save_steps=9)
    assert outcome(*train(tmp_path / "rest", resume=str(queued[0]))) == outcome(*whole)


@pytest.mark.parametrize("restore_callbacks", [False, True])
def test_checkpoint_without_state_starts_afresh_and_does_not_raise_the_rate(tmp_path, restore_callbacks, warned):
    train(tmp_path, None)
    resume = str(tmp_path / "checkpoint-6")
    trainer, autodrop = train(tmp_path, {}, resume, restore_callback_states_from_checkpoint=restore_callbacks)
    assert "checkpoint-6 holds no AutoDrop state" in warned()
    assert (autodrop.history[0]["step"], events(autodrop.history)) == (7, [19])
    assert logged(trainer, "learning_rate")[6:19] == pytest.approx([0.05 * 18 / 24] + [0.05 * 18 / 24 * HELD] * 12)


def test_save_only_model_writes_no_tensors_and_resumes_with_its_drops(tmp_path, warned):
    _, autodrop = train(tmp_path, save_only_model=True)
    assert {path.name for path in tmp_path.glob("*/autodrop/*")} == {"state.json"}
    drop = events(autodrop.history)[0]
    trainer, _ = train(tmp_path / "rest", resume=str(tmp_path / f"checkpoint-{drop}"))
    assert "save_only_model" in warned()
    assert logged(trainer, "learning_rate")[drop] == 0.025


def test_finished_run_that_is_made_longer_holds_its_rate_and_ramps_again(tmp_path, warned):
    train(tmp_path, {})
    trainer, autodrop = train(tmp_path, {}, True, max_steps=48)
    assert "total_steps from 24 to 48" in warned()
    _, drop = events(autodrop.history)
    assert 24 < drop <= 0.8 * 48
    rates = [0.05 * HELD * min(1, (48 - step) / (48 - drop + 1)) for step in range(24, 48)]
    assert logged(trainer, "learning_rate")[24:] == pytest.approx(rates)


def test_state_of_another_step_is_refused(tmp_path):
    train(tmp_path, max_steps=3)
    shutil.copytree(tmp_path / "checkpoint-1/autodrop", tmp_path / "checkpoint-2/autodrop", dirs_exist_ok=True)
    with pytest.raises(ValueError, match=r"checkpoint-2/autodrop/state\.json: it is from step 1"):
        train(tmp_path, resume=str(tmp_path / "checkpoint-2"), max_steps=3)


def accelerate_run(folder, options, *, resume=None, start=0, kept=False):
    """36 batches, two to a step, with a save after each."""
    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), Regressor(dropout=0.1, seed=start)
    model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), lr=0.05))
    scheduler = accelerator.prepare(torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.95)) if kept else None
    controller = None
    if options is not None:
        controller = AutoDropController(model, optimizer, accelerator=accelerator, keep_schedule=kept, **options)
    if resume:
        accelerator.load_state(resume)
    for index in range(2 * start, 36):
        with accelerator.accumulate(model):
            accelerator.backward(model(**batch(index))["loss"])
            optimizer.step()
            for stepper in filter(None, [scheduler, controller]):
                stepper.step()
            optimizer.zero_grad()
        if accelerator.sync_gradients and not resume:
            accelerator.save_state(folder / str((index + 1) // 2))
    return flat(model).tolist(), controller and controller.history


@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize("options", [{**QUICK_PAPER, "warmup_steps": 2}, {"total_steps": 18}], ids=["paper", "auto"])
def test_accelerate_resumes_exactly_from_every_step(tmp_path, options, kept, warned):
    whole = accelerate_run(tmp_path, options, kept=kept)
    assert events(whole[1])
    for step in range(1, 18):
        assert accelerate_run(tmp_path, options, resume=tmp_path / str(step), start=step, kept=kept) == whole
    assert warned() == ""


def test_accelerate_checkpoint_without_state_is_measured_from_the_loaded_weights(tmp_path, warned):
    options = {"policy": "paper", "interval": 1, "threshold": 0}
    whole = accelerate_run(tmp_path / "with", options)
    accelerate_run(tmp_path / "without", None)
    weights, history = accelerate_run(tmp_path, options, resume=tmp_path / "without/5", start=5)
    assert "holds no AutoDrop state, so measuring starts afresh, from step 5" in warned()
    assert (weights, history[1:]) == (whole[0], whole[1][6:])


def test_accelerate_checkpoint_of_a_decayed_schedule_keeps_its_rate(tmp_path):
    accelerate_run(tmp_path, None, kept=True)
    _, history = accelerate_run(tmp_path, {"total_steps": 18}, resume=tmp_path / "5", start=5)
    assert history[0]["lr"] == pytest.approx(0.05 * 0.95**5 * HELD)


def test_two_controllers_on_one_accelerator_keep_their_own_state(tmp_path):
    def build():
        accelerator, models = Accelerator(cpu=True), [Regressor(hidden=4), Regressor(hidden=6)]
        optimizers = [torch.optim.SGD(model.parameters(), lr=0.1) for model in models]
        pairs = zip(models, optimizers, strict=True)
        return accelerator, optimizers, [AutoDropController(*pair, accelerator=accelerator) for pair in pairs]

    accelerator, optimizers, controllers = build()
    optimizers[1].step()
    controllers[1].step()
    accelerator.save_state(tmp_path)
    accelerator, _, controllers = build()
    accelerator.load_state(tmp_path)
    assert [controller.state_dict()["steps"] for controller in controllers] == [0, 1]
    assert json.loads((tmp_path / "autodrop_1/state.json").read_text())["steps"] == 1


@pytest.mark.slow
def test_compiled_model_resumes_as_a_plain_one(tmp_path):
    trainer, autodrop = train(tmp_path, torch_compile=True, torch_compile_backend="eager")
    resumed, resumed_autodrop = train(tmp_path / "rest", resume=str(tmp_path / "checkpoint-9"))
    assert resumed_autodrop.history == autodrop.history
    assert np.array_equal(flat(resumed.model), flat(trainer.model))
