"""Runs that may stop, or have their weights kept, before the ramp."""

import shutil

import pytest
from helpers import Regressor, events, everything, logged, make_trainer, rows
from transformers import EarlyStoppingCallback, TrainerCallback

from autodrop import AutoDrop

EVALUATED = {"max_steps": 200, "eval_strategy": "steps", "eval_steps": 20, "metric_for_best_model": "loss"}
BEST = {**EVALUATED, "save_strategy": "steps", "save_steps": 20, "load_best_model_at_end": True}


class StopsWhenGoodEnough(TrainerCallback):
    def on_evaluate(self, args, state, control, metrics, **_):
        control.should_training_stop = state.global_step >= 120 and metrics["eval_loss"] < 2


@pytest.mark.parametrize(
    ("stoppers", "arguments"),
    [(lambda: [EarlyStoppingCallback(2)], EVALUATED), (lambda: [StopsWhenGoodEnough], EVALUATED), (list, BEST)],
    ids=["early stopping", "the user's own", "the best"],
)
def test_it_equals_the_run_on_the_users_own_schedule(tmp_path, stoppers, arguments, warned):
    def run(*callbacks):
        callbacks = [*callbacks, *stoppers()]
        trainer = make_trainer(tmp_path / str(len(callbacks)), callbacks, data=rows(800), **arguments)
        return trainer.train().global_step, logged(trainer, "eval_loss"), everything(trainer.model)

    assert run(AutoDrop()) == run() and warned() == ""


def test_with_a_running_average_to_judge_the_plan_stays(tmp_path):
    make_trainer(tmp_path, [callback := AutoDrop(keep_average=True)], **BEST).train()
    assert events(callback.history)


def test_a_checkpoint_from_a_ramp_goes_on_with_the_users_decay_alone(tmp_path):
    make_trainer(tmp_path, [AutoDrop], **{**BEST, "load_best_model_at_end": False}).train()
    trainer = make_trainer(tmp_path, [AutoDrop], **BEST)
    trainer.train(resume_from_checkpoint=str(tmp_path / "checkpoint-180"))
    assert logged(trainer, "learning_rate")[180:] == pytest.approx([0.05 * left / 200 for left in range(20, 0, -1)])


def test_a_best_checkpoint_that_has_lost_its_average_is_named(tmp_path, warned):
    class Deletes(TrainerCallback):
        def on_save(self, args, state, control, **_):
            shutil.rmtree(tmp_path / f"checkpoint-{state.global_step}/autodrop")

    make_trainer(tmp_path, [AutoDrop(keep_average=True), Deletes], **BEST).train()
    assert "the folder is missing" in warned() and "not the running average that was scored" in warned()


@pytest.mark.parametrize("keep_average", [False, True])
def test_a_pruned_trial_has_the_weights_that_were_scored(tmp_path, keep_average):
    optuna = pytest.importorskip("optuna")

    class AtSixty(optuna.pruners.BasePruner):
        def prune(self, study, trial):
            return trial.last_step == 60 and trial.number == 1

    options = {"model_init": lambda: Regressor()}
    trainer = make_trainer(tmp_path, [AutoDrop(keep_average=keep_average)], trainer_options=options, **EVALUATED)
    trainer.hyperparameter_search(lambda _: {}, n_trials=2, backend="optuna", pruner=AtSixty())
    assert trainer.state.global_step == 60
    scored = logged(trainer, "eval_loss")[-1]
    assert trainer.evaluate()["eval_loss"] == scored
    assert keep_average or logged(trainer, "learning_rate")[:60] == pytest.approx([0.05 - s / 4000 for s in range(60)])
