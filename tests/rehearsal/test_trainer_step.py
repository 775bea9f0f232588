"""A trial is the run's own step, and the chosen rate becomes the scheduler's own."""

import json
import shutil

import pytest
import torch
from helpers import HELD, Regressor, everything, logged, rows
from rehearsing import FAR_TOO_HIGH, RIGHT, StopsAfter, held_out_loss, trained, trainer_for
from transformers import Trainer, TrainerCallback

from autodrop import AutoDrop, summarize


def found(folder, *callbacks, model=None, **arguments):
    trained(folder, [AutoDrop, *callbacks, StopsAfter(1)], model, **arguments)
    return summarize(folder)["found_lr"]


def test_it_has_what_a_callback_sets_as_a_step_begins(tmp_path):
    class Tempered(Regressor):
        def forward(self, x, labels):
            return super().forward(x / self.temperature, labels)

    class Sets(TrainerCallback):
        def on_step_begin(self, args, state, control, model, **_):
            model.temperature = 1.0

    expected = found(tmp_path, learning_rate=FAR_TOO_HIGH)
    assert found(tmp_path, Sets, model=Tempered(40), learning_rate=FAR_TOO_HIGH) == expected < 0.1


def test_it_clips_as_the_run_does_whoever_clips(tmp_path):
    class Clips(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.001)

    given = {"optim": "sgd", "learning_rate": 200.0}
    assert found(tmp_path, max_grad_norm=0.001, **given) == found(tmp_path, Clips, max_grad_norm=0, **given) == 200
    assert found(tmp_path, max_grad_norm=0, **given) < 1


def test_accumulation_is_one_step_on_all_of_its_batches(tmp_path):
    def losses(**arguments):
        found(tmp_path, learning_rate=FAR_TOO_HIGH, **arguments)
        return [
            trial["loss"] or 0 for trial in json.loads((tmp_path / "autodrop_run.json").read_text())["choice"]["trials"]
        ]

    assert losses(per_device_train_batch_size=4, gradient_accumulation_steps=2) == pytest.approx(losses(), rel=1e-3)


def test_it_is_the_subclasss_own_step(tmp_path):
    class OwnStep(Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            loss = model.train()(inputs["x"], -inputs["labels"])["loss"]
            self.accelerator.backward(loss)
            return loss.detach()

    mirrored = [{**row, "labels": -row["labels"]} for row in rows(1200)]
    rate = found(tmp_path, data=mirrored, trainer_class=OwnStep, learning_rate=FAR_TOO_HIGH)
    assert rate == found(tmp_path, learning_rate=FAR_TOO_HIGH)


def test_a_penalty_that_is_annealed_in_cancels(tmp_path):
    class Annealed(Trainer):
        def compute_loss(self, model, inputs, **_):
            return super().compute_loss(model, inputs) + self.state.global_step / 3

    assert found(tmp_path, trainer_class=Annealed) == RIGHT
    assert found(tmp_path, trainer_class=Annealed, learning_rate=FAR_TOO_HIGH) < 0.1


@pytest.mark.parametrize("is_shown", [False, True])
def test_a_progress_bar_shows_with_trainers_own(tmp_path, capsys, is_shown):
    found(tmp_path, disable_tqdm=not is_shown)
    assert ("AutoDrop rehearses the rate 0.02" in capsys.readouterr().err) == is_shown


@pytest.mark.parametrize("options", [{"early_drop": False}, {"observe": True}, {"policy": "paper"}, {"max_steps": 99}])
def test_these_mean_no_trial(tmp_path, options):
    model, passes = Regressor(), []
    model.register_forward_hook(lambda *_: passes.append(1))
    steps = options.pop("max_steps", 150)
    trained(tmp_path, [AutoDrop(**options), StopsAfter(3)], model, max_steps=steps)
    assert len(passes) == 3


class TestAResume:
    def first_run(self, folder, **arguments):
        self.arguments = {"learning_rate": FAR_TOO_HIGH, **arguments}
        trainer = trained(folder, [AutoDrop], save_strategy="steps", save_steps=5, **self.arguments)
        self.found = summarize(folder)["found_lr"]
        return trainer

    def resumed(self, folder, step, *callbacks):
        model, passes = Regressor(hidden=40), []
        model.register_forward_hook(lambda *_: passes.append(1))
        trainer = trainer_for(folder / "again", callbacks, model, **self.arguments)
        trainer.train(resume_from_checkpoint=str(folder / f"checkpoint-{step}"))
        assert len(passes) == 150 - step
        assert 0 < max(logged(trainer, "learning_rate")[step:]) <= self.found < 0.1
        return trainer

    @pytest.mark.parametrize("step", [5, 20])
    def test_is_exact_and_does_not_rehearse_again(self, tmp_path, step, warned):
        whole = self.first_run(tmp_path)
        assert everything(self.resumed(tmp_path, step, AutoDrop).model) == everything(whole.model)
        assert summarize(tmp_path / "again")["verdict"] == summarize(tmp_path)["verdict"]
        assert len(warned().splitlines()) == 1

    @pytest.mark.parametrize("kind", ["linear", "cosine", "constant_with_warmup", "polynomial", "inverse_sqrt"])
    def test_without_autodrop_keeps_the_chosen_rate(self, tmp_path, kind):
        self.first_run(tmp_path, lr_scheduler_type=kind)
        assert held_out_loss(self.resumed(tmp_path, 5).model) < 1.15

    def test_without_its_state_keeps_it_too(self, tmp_path):
        self.first_run(tmp_path)
        shutil.rmtree(tmp_path / "checkpoint-5/autodrop")
        assert max(logged(self.resumed(tmp_path, 5, AutoDrop), "learning_rate")) == self.found

    def test_and_so_does_one_from_the_model_alone(self, tmp_path):
        self.first_run(tmp_path, save_only_model=True)
        assert max(logged(self.resumed(tmp_path, 20, AutoDrop), "learning_rate")[20:]) == self.found * HELD
