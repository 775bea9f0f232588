"""Trials that diverge or raise, rehearsals that are broken off, and steps that cannot be rehearsed."""

import itertools
import logging
import math
import os
import signal
from types import SimpleNamespace

import pytest
import torch
from helpers import HELD, Regressor, RunsOutOfMemory, batch, everything, logged
from rehearsing import FAR_TOO_HIGH, RIGHT, OwnLoop, StopsAfter, assert_invariant, held_out_loss, trained, trainer_for
from transformers import set_seed

from autodrop import AutoDrop, summarize
from autodrop.ending import time_limit


def calling(action):
    """A model that calls `action` with the number of each forward pass. No rehearsal can put that count back."""
    model, calls = Regressor(hidden=40), itertools.count()
    model.register_forward_hook(lambda _, inputs, output: action(next(calls), output))
    return model


class Strict(Regressor):
    def forward(self, x, labels):
        output = super().forward(x, labels)
        if not output["loss"] < 20:
            raise ValueError("the loss is out of range")
        return output


@pytest.mark.parametrize("accumulation", [1, 2])
def test_a_trial_that_raises_is_a_bad_score(tmp_path, accumulation):
    def run(folder, callback, rate):
        arguments = {"learning_rate": rate, "gradient_accumulation_steps": accumulation}
        return trained(folder, [callback, StopsAfter(20)], Strict(hidden=40), **arguments)

    assert assert_invariant(tmp_path, run, 30.0) < 0.2
    assert "divergence at 30" in summarize(tmp_path / "rehearsed")["decisions"][0]["reason"]


def test_no_forward_pass_meets_weights_that_are_not_finite():
    finite = []
    model = calling(lambda *_: finite.append(all(weights.isfinite().all() for weights in model.parameters())))
    model.first.weight.register_hook(lambda gradient: gradient * (math.nan if gradient.abs().max() > 5 else 1))
    loop = OwnLoop(1e3, model, torch.optim.SGD).rehearse()
    assert all(finite) and None in [trial["loss"] for trial in loop.choice["trials"]]
    assert held_out_loss(loop.run().model) < 1.15


def test_a_batch_whose_loss_is_nan_at_any_rate_counts_for_no_trial():
    def model():
        model = Regressor(hidden=40)
        bad = torch.tensor(math.nan)
        model.register_forward_hook(
            lambda _, args, inputs, output: {"loss": output["loss"] + (bad if inputs["x"][0, 0] > 1 else 0)},
            with_kwargs=True,
        )
        return model

    assert OwnLoop(RIGHT, model()).rehearse().choice["rate"] == RIGHT
    assert OwnLoop(FAR_TOO_HIGH, model()).rehearse().choice["rate"] < 0.1


@pytest.mark.parametrize("at", [3, 20])
@pytest.mark.parametrize("error", [KeyboardInterrupt, torch.OutOfMemoryError])
def test_ctrl_c_and_a_full_device_leave_the_first_weights(tmp_path, error, at):
    def fail(call, _):
        if call == at:
            raise error

    trainer = trainer_for(tmp_path, [AutoDrop], calling(fail), learning_rate=FAR_TOO_HIGH)
    with pytest.raises(error):
        trainer.train()
    assert (trainer.state.global_step, everything(trainer.model)) == (0, everything(Regressor(hidden=40)))
    assert not trainer.optimizer.state and all(weights.grad is None for weights in trainer.model.parameters())
    set_seed(trainer.args.seed)
    trainer.train()
    assert everything(trainer.model) == everything(trained(tmp_path, [AutoDrop], learning_rate=FAR_TOO_HIGH).model)


def test_a_signals_handler_waits_for_the_first_weights_and_keeps_what_it_sets():
    model = calling(lambda call, _: os.kill(os.getpid(), signal.SIGUSR1) if call == 20 else None)
    before = signal.signal(signal.SIGUSR1, lambda *_: setattr(model, "saved", everything(model)))
    try:
        OwnLoop(FAR_TOO_HIGH, model).rehearse()
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert model.saved == everything(Regressor(hidden=40))


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        (lambda call, output: {"loss": output["loss"] * (1 + call / 100)}, "its step does not repeat"),
        (lambda call, output: {"loss": output["loss"] + math.nan}, "its loss is not finite even at the rate zero"),
        (lambda call, output: 1 / (call - 3) and None, "fails even at the rate zero (ZeroDivisionError"),
    ],
)
def test_a_step_that_cannot_be_rehearsed_keeps_the_rate_and_one_line_says_why(tmp_path, said, action, reason):
    trainer = trained(tmp_path, [AutoDrop, StopsAfter(2)], calling(action), learning_rate=3.0, warmup_steps=0)
    assert logged(trainer, "learning_rate") == [3.0, 3.0]
    assert [reason in line for line in said(logging.WARNING) if "search" in line] == [True]


def test_the_trials_end_ahead_of_a_batch_that_ruins_any_run():
    loop, batches = OwnLoop(FAR_TOO_HIGH), [batch(step, 8) for step in range(20)]
    batches[10]["x"].fill_(math.nan)
    loop.controller.rehearse(loop.train_step, batches)
    assert loop.choice["steps"] == 10 and loop.choice["rate"] < 0.1


def test_a_step_with_two_updates_in_it_does_repeat():
    class Twice(OwnLoop):
        def train_step(self, inputs):
            super().train_step(inputs)
            return super().train_step(inputs)

    assert Twice(FAR_TOO_HIGH).rehearse().choice["rate"] < 0.3


def test_with_room_nowhere_the_rate_is_kept(monkeypatch, warned):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=0))
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1500))
    assert OwnLoop(FAR_TOO_HIGH).rehearse().run(2).rates == [FAR_TOO_HIGH] * 2
    assert "it needs a copy of the model, and there is no room" in warned()


def test_a_scheduler_that_cannot_be_played_ahead_is_followed(said):
    def scheduler(optimizer):
        return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 10, int(model.training)))

    model = Regressor()
    loop = OwnLoop(0.01, model, scheduler=scheduler).rehearse().run(20)
    assert loop.rates == pytest.approx([0.001 * min(step, 10) * (HELD if step > 12 else 1) for step in range(20)])
    assert sum("no search for the rate" in line for line in said()) == 1


@pytest.mark.parametrize(
    ("limit", "outcome"), [(10_000, "below your 3"), (400, "no time for more"), (60, "no time for it")]
)
def test_it_counts_against_a_time_limit(tmp_path, monkeypatch, warned, limit, outcome):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(time_limit, "time", SimpleNamespace(monotonic=lambda: clock.now))
    model = calling(lambda *_: setattr(clock, "now", clock.now + 2))
    trainer = trained(tmp_path, [AutoDrop(time_limit=limit)], model, learning_rate=FAR_TOO_HIGH, warmup_steps=0)
    assert outcome in warned() and clock.now <= limit
    assert trainer.state.global_step >= min(150, 0.55 * limit / 2)


def test_another_batch_size_rehearses_again_from_the_users_rate(tmp_path, said):
    callbacks = [AutoDrop, RunsOutOfMemory(3)]
    trained(tmp_path, callbacks, learning_rate=FAR_TOO_HIGH, auto_find_batch_size=True)
    assert ["below your 3:" in line for line in said() if "settles" in line] == [True, True]
    assert summarize(tmp_path)["verdict"][0].startswith("You gave the rate 3,")
