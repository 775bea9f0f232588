"""A run that has rehearsed equals, bit for bit, the run that was given the chosen rate and no rehearsal."""

import random
from collections import defaultdict, deque
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import Normalised, Regressor, logged
from rehearsing import FAR_TOO_HIGH, RIGHT, StopsAfter, assert_invariant, trained, trainer_for
from torch import nn
from torch.ao.quantization import FakeQuantize
from torch.optim.swa_utils import AveragedModel
from transformers import Trainer, TrainerCallback

from autodrop import AutoDrop, summarize

SHORT = StopsAfter(30)


def running(model=lambda: None, callbacks=list, **arguments):
    return lambda folder, callback, rate: trained(
        folder, [*callbacks(), callback, SHORT], model(), learning_rate=rate, **arguments
    )


@pytest.mark.parametrize(
    ("rate", "options", "low", "high"),
    [(RIGHT, {}, RIGHT, RIGHT), (FAR_TOO_HIGH, {}, 0.005, 0.1), (1e-5, {"find_lr": True}, 0.005, 0.1)],
)
def test_a_whole_run_with_evaluations(tmp_path, rate, options, low, high):
    def run(folder, callback, rate):
        model = Regressor(hidden=40, dropout=0.1)
        return trained(folder, [callback], model, learning_rate=rate, eval_strategy="steps", eval_steps=5)

    assert low <= assert_invariant(tmp_path, run, rate, **options) <= high


@pytest.mark.parametrize(
    "arguments",
    [
        {"gradient_accumulation_steps": 3},
        {"bf16": True},
        {"optim": "sgd", "max_grad_norm": 0},
        {"optim": "adafactor"},
        {"optim": "adagrad"},  # which has a state from the start
        {"torch_compile": True, "torch_compile_backend": "eager"},
        {"optim": "adamw_torch_fused", "weight_decay": 0.1},
        {"warmup_steps": 0, "lr_scheduler_type": "cosine"},
        {"eval_on_start": True},
    ],
    ids=str,
)
def test_trainers_settings(tmp_path, arguments):
    assert assert_invariant(tmp_path, running(Normalised, **arguments), 100.0) < 10


@pytest.mark.parametrize("options", [{"keep_average": True}, {"recover": True}, {"keep_schedule": True}], ids=str)
def test_autodrops_options(tmp_path, options):
    assert assert_invariant(tmp_path, running(Normalised), **options) < 0.2


class Teacher(Regressor):
    """Frozen weights follow the trained ones, through `.data`."""

    def __init__(self):
        super().__init__(hidden=40)
        self.teacher = Regressor(hidden=40, seed=1).requires_grad_(False)

    def forward(self, x, labels):
        for slow, fast in zip(self.teacher.parameters(), self.parameters(), strict=False):
            slow.data.lerp_(fast.data, 0.1)
        output = super().forward(x, labels)
        return {"loss": output["loss"] + 0.1 * (output["logits"] - self.teacher(x, labels)["logits"]).square().mean()}


@dataclass
class Memory:
    recent: deque = field(default_factory=lambda: deque([0.0], maxlen=5))
    counts: np.ndarray = field(default_factory=lambda: np.zeros(2))


class Restless(Regressor):
    """It changes all that a module can hold, and each of those changes its loss."""

    def __init__(self):
        super().__init__(hidden=40)
        self.register_buffer("queue", torch.zeros(1))
        self.register_buffer("positions", torch.arange(3).expand(2, 3))
        self.calls, self.total, self.memory, self.notes = 0, torch.zeros(()), Memory(), SimpleNamespace(seen=set())
        self.own = torch.Generator().manual_seed(1), np.random.default_rng(1), random.Random(1)

    def forward(self, x, labels):
        self.calls += 1
        self.total += 1
        self.queue = torch.cat([self.queue, x[0, :1]])
        self.memory.recent.append(float(x.sum()))
        self.memory.counts += 1
        self.notes.seen.add(float(x[0, 0]))
        self.first_row = getattr(self, "first_row", float(x[0, 0]) + self.calls)
        draws = torch.rand((), generator=self.own[0]) + self.own[1].random() + self.own[2].random()
        draws += torch.rand(()) + np.random.rand() + random.random()
        held = self.calls + self.total + self.queue.sum() + sum(self.memory.recent) + self.memory.counts.sum()
        return super().forward(x.mul_(0.9) + 1e-4 * (draws + held + len(self.notes.seen) + self.first_row), labels)


class SetsItselfUp(Regressor):
    """It hooks a weight at its first pass, and freezes a layer at its fifth."""

    passes = 0

    def forward(self, x, labels):
        if not self.passes:
            self.first.weight.register_hook(lambda gradient: gradient.roll(1, 0) / 9 + gradient)
        self.passes += 1
        if self.passes == 5:
            self.second.bias.requires_grad_(False)
        return super().forward(x, labels)


def quantised():
    model = Regressor(hidden=40)
    model.dropout = FakeQuantize()
    return model


def spectral():
    model = Regressor(hidden=40)
    nn.utils.parametrizations.spectral_norm(model.second)
    return model


@pytest.mark.parametrize(
    "model", [Teacher, Restless, SetsItselfUp, quantised, spectral, lambda: Regressor(40).bfloat16()]
)
def test_whatever_a_step_changes_in_the_model(tmp_path, model):
    assert assert_invariant(tmp_path, running(model)) < 0.3


class Counting(Trainer):
    """Keeps counts and metrics as TRL's trainers do, and a teacher of its own."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.tokens, self.metrics, self.teacher = 0, {"train": defaultdict(list)}, AveragedModel(self.model)

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        self.tokens += 1
        self.state.num_input_tokens_seen += 1
        self.metrics["train"]["step"].append(self.state.global_step)
        self.teacher.update_parameters(model)
        self.log({"inside": 1})
        return super().compute_loss(model, inputs) + 0.1 * self.teacher(**inputs)["loss"].detach()


def test_whatever_a_subclass_keeps(tmp_path):
    def look(trainer):
        return trainer.tokens, trainer.metrics, trainer.state.num_input_tokens_seen, set(vars(trainer))

    assert_invariant(tmp_path, running(trainer_class=Counting), look=look)


def test_callbacks_meet_no_trial_unless_they_are_a_part_of_the_step(tmp_path):
    events = []

    class Watches(TrainerCallback):
        def __getattribute__(self, name):
            if name.startswith("on_") and name != "on_pre_optimizer_step":
                events.append(name)
            return super().__getattribute__(name)

    class Masks(TrainerCallback):
        def __init__(self):
            self.steps = []

        def on_pre_optimizer_step(self, args, state, control, model, **_):
            self.steps.append(state.global_step)
            model.first.weight.grad[len(self.steps) % 40] = 0

    def run(*arguments):
        events.clear()
        return running(callbacks=lambda: [Watches(), Masks()], save_strategy="steps", save_steps=7)(*arguments)

    assert_invariant(tmp_path, run, look=lambda trainer: (events, trainer.pop_callback(Masks).steps))


def test_hooks_on_the_optimizer_take_in_no_trial(tmp_path):
    def run(folder, callback, rate):
        model = Regressor(hidden=40)
        optimizer, ema, calls, count = torch.optim.AdamW(model.parameters(), rate), AveragedModel(model), [], 0

        def clip(*_):
            nonlocal count
            count += 1
            calls.append(count)
            nn.utils.clip_grad_norm_(model.parameters(), 1 / count)

        optimizer.register_step_pre_hook(clip)
        optimizer.register_step_post_hook(lambda *_: ema.update_parameters(model))
        options = {"optimizers": (optimizer, None)}
        trainer = trained(folder, [callback, SHORT], model, learning_rate=rate, trainer_options=options)
        trainer.seen = calls, ema.module.first.weight.tolist()
        return trainer

    assert_invariant(tmp_path, run, look=lambda trainer: trainer.seen)


@pytest.mark.parametrize("optim", ["adamw_torch", "adamw_torch_fused"])
def test_a_loss_scaler_that_skips_most_of_a_trial_at_first(tmp_path, optim):
    def run(folder, callback, rate):
        trainer = trainer_for(folder, [callback, SHORT], learning_rate=rate, optim=optim)
        trainer.accelerator.native_amp = True  # Accelerate makes a scaler only on a GPU
        trainer.accelerator.scaler = torch.amp.GradScaler("cpu", init_scale=2.0**27)
        trainer.accelerator.state._mixed_precision = "fp16"
        trainer.model.first.weight.register_hook(lambda gradient: gradient.half().float())
        trainer.train()
        assert trainer.accelerator.scaler.get_scale() < 2**19
        return trainer

    assert assert_invariant(tmp_path, run, look=lambda trainer: trainer.accelerator.scaler.state_dict()) < 0.2


def test_with_no_room_on_the_host_the_snapshot_lies_on_disk(tmp_path, monkeypatch):
    expected = assert_invariant(tmp_path / "in memory", running(Teacher))
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=0))
    monkeypatch.setattr("autodrop.weights.memory.allocate_on_host", None)
    assert assert_invariant(tmp_path, running(Teacher)) == expected
    assert {path.name for path in (tmp_path / "rehearsed").iterdir()} == {"autodrop_run.json"}


def test_an_observer_beside_it_sees_only_the_run(tmp_path):
    def look(trainer):
        return next(one.history for one in trainer.callback_handler.callbacks if getattr(one, "history", None))

    run = running(callbacks=lambda: [AutoDrop(policy="paper", interval=2, observe=True)], logging_strategy="no")
    alone = trained(tmp_path, [AutoDrop(), SHORT], learning_rate=FAR_TOO_HIGH)
    found = summarize(tmp_path)["found_lr"]
    rehearsed, given = (
        run(tmp_path / "a", AutoDrop(), FAR_TOO_HIGH),
        run(tmp_path / "b", AutoDrop(early_drop=False), found),
    )
    assert look(rehearsed) == look(given) and logged(alone, "learning_rate")[15] == found
