"""The running average, and runs that end on request, through a real Trainer."""

import numpy as np
import pytest
import reference
import torch
from helpers import (
    HELD,
    QUICK_PAPER,
    Loop,
    Normalised,
    Recorder,
    Regressor,
    RunsOutOfMemory,
    batch,
    events,
    everything,
    flat,
    logged,
    make_trainer,
    rows,
)
from safetensors.torch import load_file
from transformers import EarlyStoppingCallback, TrainerCallback

from autodrop import AutoDrop, summarize

EVERY_TEN = {"eval_strategy": "steps", "eval_steps": 10, "save_strategy": "steps", "save_steps": 10}
BEST = {"load_best_model_at_end": True, "metric_for_best_model": "score", "greater_is_better": True}


def saved(folder):
    return {name: value.tolist() for name, value in load_file(folder / "model.safetensors").items()}


class Watcher(TrainerCallback):
    """Stands after AutoDrop, and scores step 20 highest."""

    def __init__(self):
        self.path, self.trained, self.evaluated, self.saves = [], {}, {}, []

    def on_step_end(self, args, state, control, model, **_):
        self.path.append(flat(model))
        self.trained[state.global_step] = everything(model)

    def on_evaluate(self, args, state, control, model, metrics, **_):
        self.evaluated[state.global_step] = everything(model)
        metrics["eval_score"] = -abs(state.global_step - 20)

    def on_save(self, args, state, control, **_):
        self.saves.append(state.global_step)


class At(TrainerCallback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_step_end(self, args, state, control, **_):
        if state.global_step == self.step:
            self.action()


def train(folder, *callbacks, resume=None, options=(), **arguments):
    ours, watcher = AutoDrop(**{"keep_average": True, **QUICK_PAPER, **dict(options)}), Watcher()
    trainer = make_trainer(folder, [ours, watcher, *callbacks], Normalised(), **{**EVERY_TEN, **arguments})
    trainer.train(resume_from_checkpoint=resume and str(folder / f"checkpoint-{resume}"))
    return trainer, watcher


@pytest.mark.parametrize("strategy", ["steps", "epoch"])
@pytest.mark.parametrize("options", [{}, {"observe": True}, {"policy": "auto", "factor": None}])
def test_evaluations_see_the_average_and_train_leaves_it(tmp_path, strategy, options):
    class SavesAtTheEnd(TrainerCallback):
        def on_train_end(self, args, state, control, model, **_):
            self.weights = flat(model)

    first, watcher = SavesAtTheEnd(), Watcher()
    trainer = make_trainer(tmp_path, [first, AutoDrop(keep_average=True, **options), watcher], eval_strategy=strategy)
    trainer.train()
    data, model = batch(0, 8), Regressor()
    losses = {entry["step"]: entry["eval_loss"] for entry in trainer.state.log_history if "eval_loss" in entry}
    assert {10, 20, 30} <= losses.keys()
    for step, loss in losses.items():
        average = torch.from_numpy(reference.running_average(watcher.path[:step])).float()
        torch.nn.utils.vector_to_parameters(average, model.parameters())
        assert loss == pytest.approx(model(**data)["loss"].item(), rel=1e-5)
    assert everything(trainer.model) == watcher.evaluated[30] != watcher.trained[30]
    assert np.array_equal(first.weights, flat(trainer.model))
    assert trainer.evaluate()["eval_loss"] == losses[30]
    assert not {"evaluate", "predict", "_load_best_model"} & vars(trainer).keys()


def test_training_and_its_checkpoints_are_as_without_it_and_resume_exactly(tmp_path):
    trainer, watcher = train(tmp_path / "with")
    assert watcher.trained == train(tmp_path / "without", options={"keep_average": False})[1].trained
    assert saved(tmp_path / "with/checkpoint-20") == watcher.trained[20]
    resumed, after = train(tmp_path / "with", resume=20, eval_on_start=True)
    assert after.evaluated == {step: watcher.evaluated[step] for step in (20, 30)}
    assert train(tmp_path / "with", resume=20)[1].trained[30] == watcher.trained[30]
    assert everything(resumed.model) == everything(trainer.model)


@pytest.mark.parametrize("arguments", [{}, {"save_only_model": True}, {"save_total_limit": 1}])
def test_the_best_model_is_the_one_that_was_evaluated(tmp_path, arguments):
    trainer, watcher = train(tmp_path, EarlyStoppingCallback(2), max_steps=100, **BEST, **arguments)
    assert trainer.state.global_step == 40
    assert everything(trainer.model) == watcher.evaluated[20] != watcher.trained[20]
    kept = watcher.evaluated if "save_only_model" in arguments else watcher.trained
    assert saved(tmp_path / "checkpoint-20") == kept[20]


@pytest.mark.parametrize("at_first", [True, False])
def test_also_if_the_option_was_switched_since(tmp_path, at_first):
    _, watcher = train(tmp_path, options={"keep_average": at_first}, **BEST)
    trainer, _ = train(tmp_path, resume=30, max_steps=40, options={"keep_average": not at_first}, **BEST)
    assert everything(trainer.model) == watcher.evaluated[20]


def test_a_callback_may_evaluate_ahead_of_autodrop_and_save_from_inside(tmp_path):
    class Saves(Watcher):
        def on_evaluate(self, args, state, control, model, **_):
            trainer._save_checkpoint(model, None)
            trainer.save_model(str(tmp_path / "export"))

    watcher, evaluates = Watcher(), At(20, lambda: trainer.evaluate())
    trainer = make_trainer(tmp_path, [evaluates, AutoDrop(keep_average=True), Saves, watcher], max_steps=20)
    trainer.train()
    assert saved(tmp_path / "checkpoint-20") == watcher.trained[20]
    assert saved(tmp_path / "export") == watcher.evaluated[20] == everything(trainer.model)


def test_an_evaluation_that_fails_leaves_the_training_weights(tmp_path):
    class Fails(TrainerCallback):
        def on_prediction_step(self, *_, **__):
            raise MemoryError

    watcher = Watcher()
    trainer = make_trainer(tmp_path, [AutoDrop(keep_average=True), watcher, Fails], **EVERY_TEN)
    with pytest.raises(MemoryError):
        trainer.train()
    assert everything(trainer.model) == watcher.trained[10]


def test_two_averages_are_refused(tmp_path):
    callbacks = [AutoDrop(keep_average=True), AutoDrop(keep_average=True, observe=True)]
    with pytest.raises(ValueError, match="only one average"):
        make_trainer(tmp_path, callbacks).train()


@pytest.mark.parametrize("asks_ahead", [True, False])
@pytest.mark.parametrize(("evaluates", "saves"), [("no", "no"), ("epoch", "epoch"), ("steps", "best")])
def test_finish_has_trainer_evaluate_save_and_stop_once(tmp_path, evaluates, saves, asks_ahead):
    ours, watcher = AutoDrop(open_ended=True), Watcher()
    asks = At(30, ours.finish)
    arguments = {"eval_strategy": evaluates, "eval_steps": 10, "save_strategy": saves, "metric_for_best_model": "score"}
    callbacks = [asks, ours, watcher] if asks_ahead else [ours, watcher, asks]
    trainer = make_trainer(tmp_path, callbacks, max_steps=10**9, **arguments)
    trainer.train()
    assert logged(trainer, "learning_rate")[29:] == pytest.approx([0.05, 0.05, 0.05 * 2 / 3, 0.05 / 3])
    assert [entry["step"] for entry in trainer.state.log_history if "eval_loss" in entry].count(33) == (
        evaluates != "no"
    )
    assert watcher.saves.count(33) == 1
    assert saved(tmp_path / "checkpoint-33") == watcher.trained[33] == everything(trainer.model)
    trainer.save_state()
    assert summarize(tmp_path)["total_steps"] == 33


def test_a_resume_completes_the_ramp_and_a_later_one_goes_on(tmp_path):
    def run(resume=None, **arguments):
        ours = AutoDrop(keep_average=True)
        trainer = make_trainer(
            tmp_path, [ours, At(20, lambda: ours.finish(15))], data=rows(480), **EVERY_TEN, **arguments
        )
        trainer.train(resume_from_checkpoint=resume and str(tmp_path / f"checkpoint-{resume}"))
        return trainer, ours

    whole, _ = run(max_steps=100)
    for step in (20, 30):
        resumed, _ = run(step, max_steps=100)
        assert (resumed.state.global_step, everything(resumed.model)) == (35, everything(whole.model))
    longer, ours = run(35, max_steps=120)
    rates = logged(longer, "learning_rate")
    assert (len(rates), rates[35:55]) == (120, [0.05 * HELD] * 20)
    assert rates[-1] < 0.005
    assert len(events(ours.history)) == 2


@pytest.mark.parametrize("finish_at", [None, 14, 20], ids=["planned", "in an epoch", "at the end of one"])
@pytest.mark.parametrize("strategy", ["steps", "epoch"])
def test_a_job_that_is_run_again_leaves_the_run_as_it_ended(tmp_path, strategy, finish_at):
    def job(resumes):
        ours, watcher = AutoDrop(keep_average=True, **QUICK_PAPER), Watcher()
        arguments = {**EVERY_TEN, "save_strategy": strategy, "eval_strategy": strategy, "max_steps": 45}
        trainer = make_trainer(
            tmp_path, [ours, watcher, At(finish_at, lambda: ours.finish(10))], Normalised(), **arguments
        )
        trainer.train(resume_from_checkpoint=resumes)
        files = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
        return (trainer.state.global_step, everything(trainer.model), ours.history, files), watcher

    first, _ = job(resumes=False)
    again, watcher = job(resumes=True)
    assert again == first
    assert (watcher.trained, watcher.evaluated, watcher.saves) == ({}, {}, [])


@pytest.mark.parametrize("fails_at", [30, 35, 49])
def test_a_retry_with_a_smaller_batch_ramps_down_for_the_steps_that_were_left(tmp_path, fails_at):
    ours, requests = AutoDrop(), [20]
    callbacks = [ours, At(30, lambda: requests and ours.finish(requests.pop())), RunsOutOfMemory(fails_at)]
    trainer = make_trainer(tmp_path, callbacks, max_steps=200, auto_find_batch_size=True)
    left, height = 50 - fails_at, 0.05 * (HELD if fails_at > 30 else 1)
    assert trainer.train().global_step == left
    assert logged(trainer, "learning_rate") == pytest.approx([height * steps / 20 for steps in range(left, 0, -1)])
    assert (tmp_path / f"checkpoint-{left}").is_dir()


def test_a_ramp_that_skipped_steps_would_carry_past_max_steps_still_ends_and_saves(tmp_path):
    class Overflows(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            if state.global_step % 3 == 0:
                model.first.weight.grad.fill_(torch.inf)

    ours = AutoDrop(open_ended=True)
    trainer = make_trainer(tmp_path, [ours, Overflows, At(20, lambda: ours.finish(18))], max_steps=40, max_grad_norm=0)
    trainer.accelerator.scaler = torch.amp.GradScaler("cpu")
    trainer.train()
    assert logged(trainer, "learning_rate")[-1] < 0.05 / 8
    assert (tmp_path / "checkpoint-40").is_dir()


def test_and_it_ends_as_low_as_with_none_skipped(tmp_path):
    class Overflows(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            if 49 <= state.global_step < 55:
                model.first.weight.grad.fill_(torch.inf)

    ours, recorder = AutoDrop(open_ended=True), Recorder()
    callbacks = [recorder, ours, Overflows, At(40, lambda: ours.finish(20))]
    trainer = make_trainer(tmp_path, callbacks, max_steps=60, max_grad_norm=0)
    trainer.accelerator.scaler = torch.amp.GradScaler("cpu")
    trainer.train()
    assert recorder.rates[-1] == pytest.approx(0.05 / 20)


def test_finish_does_not_evaluate_before_eval_delay(tmp_path):
    ours = AutoDrop()
    trainer = make_trainer(tmp_path, [ours, At(10, ours.finish)], eval_strategy="steps", eval_steps=5, eval_delay=20)
    assert (trainer.train().global_step, logged(trainer, "eval_loss")) == (11, [])


def test_finish_needs_a_run(tmp_path):
    ours = AutoDrop()
    make_trainer(tmp_path, [ours], max_steps=2).train()
    with pytest.raises(RuntimeError, match="no run to finish"):
        ours.finish()


def test_open_ended_plans_as_a_loop_of_unknown_length_does(tmp_path, warned):
    ours = AutoDrop(open_ended=True)
    stops = At(100, lambda: setattr(trainer.control, "should_training_stop", True))
    trainer = make_trainer(tmp_path, [ours, stops], max_steps=10**9)
    trainer.train()
    assert ours.history[1]["step"] == Loop().run(100).controller.history[0]["step"]
    assert "planned for" not in warned()
