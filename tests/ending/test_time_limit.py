"""`time_limit`, on a clock that only the tests move."""

from datetime import timedelta

import numpy as np
import pytest
import torch
from helpers import Loop, RunsOutOfMemory, logged, make_trainer
from transformers import HfArgumentParser, TrainerCallback

from autodrop import AutoDrop, AutoDropConfig
from autodrop.ending import time_limit


class Clock:
    now = 5000.0

    def monotonic(self):
        return self.now

    @property
    def elapsed(self):
        return self.now - Clock.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(time_limit, "time", clock := Clock())
    return clock


@pytest.mark.parametrize(
    "given", [5400, 5400.0, "5400", "90m", "90 min", "1.5h", "1H30M", " 1h 29m 60s ", "1:30:00", timedelta(minutes=90)]
)
def test_ways_to_give_it(given):
    assert AutoDropConfig(time_limit=given).time_limit == 5400


def test_days_and_the_command_line():
    (config,) = HfArgumentParser(AutoDropConfig).parse_args_into_dataclasses(["--time_limit", "1-12:00:00"])
    assert config.time_limit == AutoDropConfig(time_limit="1.5d").time_limit == 36 * 3600


@pytest.mark.parametrize("given", [0, -5, "", "0m", "1:30", "1:75:00", "3 weeks", "h", "inf", "nan", True, [90]])
def test_a_bad_one_is_refused_with_examples(given):
    with pytest.raises(ValueError, match=r"time_limit=.*'90m'"):
        AutoDropConfig(time_limit=given)


def test_an_observer_cannot_keep_one():
    with pytest.raises(ValueError, match=r"time_limit=.*observe=True"):
        AutoDropConfig(time_limit=60, observe=True)


PACES = {  # the seconds of a step, from its index and the time so far
    "even": lambda step, now: 2,
    "a slow first step": lambda step, now: 2 if step else 300,
    "slower from the middle on": lambda step, now: 1 if now < 500 else 5,
    "slower inside the ramp": lambda step, now: 1 if now < 820 else 4,
    "faster from the middle on": lambda step, now: 5 if now < 500 else 1,
    "pauses": lambda step, now: 1 if step % 100 != 99 else 40,
}


def run_against(clock, pace, **options):
    loop = Loop(**{"time_limit": 1000, **options})
    while not loop.controller.is_finished:
        clock.now += pace(loop.step, clock.elapsed)
        loop.run(1)
    return loop


@pytest.mark.parametrize("length", [None, 10**6, 900])
@pytest.mark.parametrize("pace", PACES)
def test_the_ramp_ends_in_time_and_little_time_is_wasted(clock, pace, length):
    loop = run_against(clock, PACES[pace], total_steps=length)
    assert 780 <= clock.elapsed <= 950 - (40 if pace == "pauses" else 0)
    assert loop.controller.get_last_lr() == [0]
    assert np.all(np.diff(loop.rates[-25:]) < 0)
    assert loop.rates[-1] < 0.2 * max(loop.rates)


def test_a_run_that_fits_is_left_alone(clock):
    timed = run_against(clock, PACES["even"], total_steps=460)
    assert timed.rates == Loop(total_steps=460).run(460).rates


def test_a_limit_that_has_passed_ends_the_run_at_once(clock):
    assert run_against(clock, lambda *_: 2000).step == 1


def test_a_ramp_that_was_asked_for_is_cut_to_fit(clock):
    loop = Loop(time_limit=100)
    loop.controller.finish(1000)
    while not loop.controller.is_finished:
        clock.now += 1
        loop.run(1)
    assert 85 <= clock.elapsed <= 95


def test_trainer_evaluates_and_saves_inside_it_and_a_longer_job_has_its_own(clock, tmp_path):
    class TakesTime(TrainerCallback):
        def on_step_begin(self, *_, **__):
            clock.now += 5

        def on_evaluate(self, *_, **__):
            clock.now += 30

        on_save = on_evaluate

    def job(max_steps, **options):
        arguments = {"eval_strategy": "steps", "eval_steps": 50, "save_strategy": "steps", "save_steps": 50}
        callbacks = [TakesTime, AutoDrop(time_limit="20m", open_ended=True)]
        trainer, start = make_trainer(tmp_path, callbacks, max_steps=max_steps, **arguments), clock.now
        trainer.train(**options)
        assert 900 < clock.now - start <= 1200
        assert (tmp_path / f"checkpoint-{trainer.state.global_step}/model.safetensors").exists()
        return trainer.state.global_step

    first = job(10**6)
    assert job(10**7, resume_from_checkpoint=True) > 1.8 * first


class Takes(TrainerCallback):
    """Ten seconds for a step, and so many for each evaluation in turn."""

    def __init__(self, clock, *evaluations):
        self.clock, self.evaluations = clock, list(evaluations)

    def on_step_begin(self, *_, **__):
        self.clock.now += 10

    def on_evaluate(self, *_, **__):
        self.clock.now += self.evaluations.pop(0) if len(self.evaluations) > 1 else self.evaluations[0]


@pytest.mark.parametrize(
    ("evaluations", "eval_steps", "count"),
    [([1000, 10], 60, 2), ([1000], 10, 2), ([1700], 60, 1), ([10, 10, 700], 60, 3)],
    ids=["one long one", "all long", "no time for another", "a long one late"],
)
def test_after_a_long_evaluation_it_still_ramps_and_saves_in_time(clock, tmp_path, evaluations, eval_steps, count):
    callbacks = [Takes(clock, *evaluations), AutoDrop(time_limit="50m")]
    trainer = make_trainer(tmp_path, callbacks, max_steps=5000, eval_strategy="steps", eval_steps=eval_steps)
    trainer.train()
    rates = logged(trainer, "learning_rate")
    assert np.all(np.diff(rates[-6:]) < 0) and rates[-1] < 0.2 * max(rates)
    assert (len(logged(trainer, "eval_loss")), clock.elapsed <= 3000) == (count, True)
    assert (tmp_path / f"checkpoint-{trainer.state.global_step}/model.safetensors").exists()


@pytest.mark.parametrize("optim", ["adamw_torch", "adamw_torch_fused"])
@pytest.mark.parametrize("overflows", [range(500), range(20, 500), range(0, 500, 2)], ids=["all", "later", "half"])
def test_it_is_kept_while_the_scaler_skips_steps(clock, tmp_path, overflows, optim):
    class Overflows(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            if state.global_step in overflows:
                model.first.weight.grad.fill_(torch.inf)

    callbacks = [Takes(clock), Overflows, AutoDrop(time_limit="10m")]
    trainer = make_trainer(tmp_path, callbacks, max_steps=500, max_grad_norm=0, optim=optim)
    trainer.accelerator.scaler = torch.amp.GradScaler("cpu")
    trainer.train()
    assert 400 <= clock.elapsed <= 600
    assert (tmp_path / f"checkpoint-{trainer.state.global_step}/autodrop/state.json").exists()


def test_a_retry_with_a_smaller_batch_shares_it_and_the_next_train_does_not(clock, tmp_path):
    callbacks = [Takes(clock), AutoDrop(time_limit="20m"), RunsOutOfMemory(50)]
    trainer = make_trainer(tmp_path, callbacks, max_steps=500, auto_find_batch_size=True)
    for limit in (1200, 2400):
        trainer.train()
        assert limit - 250 < clock.elapsed <= limit


def test_it_is_spelled_out_at_the_start(said):
    Loop(time_limit=3600)
    assert "to end within 1:00:00 (time_limit" in said()[-1]
