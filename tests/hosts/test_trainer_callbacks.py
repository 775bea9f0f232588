"""What a Trainer's other callbacks see of AutoDrop, and what a run that fails leaves behind."""

import copy
import csv
import io
import json
import pickle

import pytest
import torch
from helpers import QUICK_PAPER, Recorder, Regressor, events, logged, make_trainer, stepping, train
from transformers import Trainer, TrainerCallback

from autodrop import AutoDrop


class ReadsTheLog(TrainerCallback):
    def __init__(self):
        self.seen = []

    def note(self, args, state, control, **_):
        json.dumps(vars(state))
        self.seen.append([(entry["step"], sorted(entry)) for entry in state.log_history])

    on_log = on_step_end = on_epoch_end = on_evaluate = on_save = on_train_end = note


@pytest.mark.parametrize("resumes", [False, True])
def test_other_callbacks_find_the_log_history_that_they_would_without_autodrop(tmp_path, resumes):
    def run(folder, *ours):
        readers = [ReadsTheLog(), ReadsTheLog()]
        arguments = {"logging_steps": 3, "eval_strategy": "steps", "save_strategy": "steps", "save_steps": 6}
        trainer = make_trainer(folder, [readers[0], *ours, readers[1]], max_steps=12, **arguments)
        trainer.train()
        if resumes:
            trainer.train(resume_from_checkpoint=str(folder / "checkpoint-6"))
        return [reader.seen for reader in readers], trainer

    seen, trainer = run(tmp_path / "with", AutoDrop(**QUICK_PAPER))
    assert seen == run(tmp_path / "without")[0]
    saved = json.loads((tmp_path / "with/checkpoint-12/trainer_state.json").read_text())["log_history"]
    assert saved == trainer.state.log_history[:-1]
    assert [entry["step"] for entry in saved if "autodrop/lr" in entry] == [2, 4, 6, 8, 10, 12]
    assert [entry["step"] for entry in saved] == sorted(entry["step"] for entry in saved)


def test_own_tracker_gets_the_values_and_a_callback_that_needs_the_loss_is_spared(tmp_path, said):
    rates, losses = [], []

    class Tracks(TrainerCallback):
        def on_log(self, args, state, control, logs, **_):
            rates.extend([logs["autodrop/lr"]] if "autodrop/lr" in logs else [])

    class NeedsTheLoss(TrainerCallback):
        def on_log(self, args, state, control, logs, **_):
            if "train_runtime" not in logs:
                losses.append(state.log_history[-1]["loss"])

    trainer = make_trainer(tmp_path, [NeedsTheLoss, AutoDrop(**QUICK_PAPER), Tracks], max_steps=8)
    trainer.train()
    assert (rates, losses) == (logged(trainer, "autodrop/lr"), logged(trainer, "loss"))
    assert len(rates) == 4
    assert not [line for line in said() if "cannot take" in line]


def test_a_table_with_fixed_columns_gets_every_line_of_trainers(tmp_path, said):
    file = io.StringIO()
    table = csv.DictWriter(file, ["loss", "grad_norm", "learning_rate", "epoch"])

    class Writes(TrainerCallback):
        def on_log(self, args, state, control, logs, **_):
            if "loss" in logs:
                table.writerow(logs)

    trainer = make_trainer(tmp_path, [Writes, AutoDrop(**QUICK_PAPER)], max_steps=8)
    trainer.train()
    assert [float(line.split(",")[0]) for line in file.getvalue().split()] == logged(trainer, "loss")
    assert sum("Writes.on_log cannot take" in line for line in said()) == 1


def test_the_last_entry_is_trainers_inside_a_save_and_in_its_file(tmp_path):
    last_entries = []

    class Looks(Trainer):
        def _save(self, *args, **kwargs):
            last_entries.append(self.state.log_history[-1])
            super()._save(*args, **kwargs)

    arguments = {"max_steps": 8, "logging_steps": 5, "save_strategy": "steps", "save_steps": 8}
    make_trainer(tmp_path, [AutoDrop(**QUICK_PAPER)], trainer_class=Looks, **arguments).train()
    saved = json.loads((tmp_path / "checkpoint-8/trainer_state.json").read_text())["log_history"]
    assert last_entries == saved[-1:] and "loss" in saved[-1]
    assert [entry["step"] for entry in saved if "autodrop/lr" in entry] == [2, 4, 6, 8]


def test_callback_can_be_copied_in_mid_run(tmp_path):
    autodrop, copies = AutoDrop(**QUICK_PAPER), []

    class Copies(TrainerCallback):
        def on_epoch_end(self, args, state, control, **_):
            copies.extend([copy.deepcopy(autodrop), pickle.loads(pickle.dumps(autodrop))])

    make_trainer(tmp_path, [autodrop, Copies], max_steps=10).train()
    assert [(twin.config, twin.history) for twin in copies] == [(autodrop.config, autodrop.history)] * 2


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("place", ["forward", "callback", "optimizer"])
def test_after_an_error_the_optimizer_and_scheduler_are_the_users(tmp_path, place, error):
    model = Regressor()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
    failures = [error]

    def fail(*_, **__):
        if trainer.state.global_step == 4 and failures:
            raise failures.pop()

    callback = TrainerCallback()
    if place == "callback":
        callback.on_step_begin = fail
    else:
        (model.register_forward_hook if place == "forward" else optimizer.register_step_pre_hook)(fail)
    options = {"optimizers": (optimizer, scheduler)}
    trainer = make_trainer(tmp_path, [AutoDrop(policy="paper", interval=2), callback], model, trainer_options=options)
    with pytest.raises(error):
        trainer.train()
    rates = [rate for (rate,) in train(model, optimizer, 3, stepping(scheduler))]
    assert rates == pytest.approx([0.1 * 0.9**step for step in (4, 5, 6)])
    assert scheduler.optimizer is optimizer
    assert not [name for name in vars(trainer) if callable(getattr(type(trainer), name, None))]
    assert len(logged(trainer, "autodrop/lr")) == 2


def test_error_that_a_callback_catches_does_not_end_the_run(tmp_path):
    class Forgives(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            with pytest.raises(ZeroDivisionError):
                trainer.evaluate()

        def on_evaluate(self, args, state, control, **_):
            raise ZeroDivisionError

    autodrop = AutoDrop(**QUICK_PAPER)
    trainer = make_trainer(tmp_path, [autodrop, Forgives], max_steps=12)
    trainer.train()
    assert events(autodrop.history)


def test_logged_rate_is_the_one_used_under_a_scheduler_that_reports_its_own(tmp_path):
    class Constant(torch.optim.lr_scheduler.LambdaLR):
        def get_last_lr(self):
            return self.base_lrs

    model, recorder = Regressor(), Recorder()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    options = {"optimizers": (optimizer, Constant(optimizer, lambda _: 1))}
    trainer = make_trainer(tmp_path, [AutoDrop, recorder], model, trainer_options=options, max_steps=10)
    trainer.train()
    assert logged(trainer, "learning_rate") == recorder.rates != [0.1] * 10


@pytest.mark.parametrize(("removed", "goes_on_at"), [((), 0.05), (("optimizer.pt", "scheduler.pt"), 0.002)])
def test_resume_with_another_learning_rate_acts_as_in_a_plain_trainer(tmp_path, removed, goes_on_at):
    for name, ours in {"plain": [], "autodrop": [AutoDrop(policy="paper", interval=2)]}.items():
        arguments, recorder = {"max_steps": 8, "lr_scheduler_type": "constant"}, Recorder()
        make_trainer(tmp_path / name, ours, save_strategy="steps", save_steps=4, **arguments).train()
        for file in removed:
            (tmp_path / name / "checkpoint-4" / file).unlink()
        trainer = make_trainer(tmp_path / name, [*ours, recorder], learning_rate=0.002, **arguments)
        trainer.train(resume_from_checkpoint=str(tmp_path / name / "checkpoint-4"))
        assert recorder.rates == pytest.approx([goes_on_at] * 4)
