"""Runs that rehearse, and the invariant that they are held to."""

import copy
import random

import numpy as np
import torch
from helpers import Regressor, batch, everything, make_trainer, rows
from transformers import TrainerCallback, set_seed

from autodrop import AutoDrop, AutoDropController, summarize

RIGHT, FAR_TOO_HIGH = 0.02, 3.0
STEPS = 150
TRIAL_STEPS = 10


def held_out_loss(model):
    with torch.no_grad():
        return Regressor.forward(model.eval(), **batch(-1, 2000))["loss"].item()


def generators():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        random.getstate(),
    )


def moments(optimizer):
    state = optimizer.state_dict()["state"]
    return {key: {name: torch.as_tensor(value).tolist() for name, value in state[key].items()} for key in state}


class StopsAfter(TrainerCallback):
    def __init__(self, step):
        self.step = step

    def on_step_end(self, args, state, control, **_):
        control.should_training_stop |= state.global_step == self.step


def trainer_for(folder, callbacks, model=None, data=None, **arguments):
    usual = {"max_steps": STEPS, "warmup_steps": 15, "learning_rate": RIGHT, "per_device_train_batch_size": 8}
    data = rows(1200) if data is None else data
    return make_trainer(folder, list(callbacks), model or Regressor(hidden=40), data, **usual | arguments)


def trained(*args, **arguments):
    trainer = trainer_for(*args, **arguments)
    trainer.train()
    return trainer


def all_that_shows(trainer):
    log = [
        {k: v for k, v in line.items() if not k.endswith(("runtime", "second"))} for line in trainer.state.log_history
    ]
    return {
        "model": everything(trainer.model),
        "optimizer": moments(trainer.optimizer),
        "log": repr(log),
        "generators": generators(),
    }


def assert_invariant(folder, run, rate=FAR_TOO_HIGH, look=lambda trainer: None, **options):
    """`run(folder, callback, rate)` returns a Trainer that has trained. Returns the rate that was found."""
    set_seed(0)
    rehearsed = run(folder / "rehearsed", callback := AutoDrop(**options), rate)
    seen = all_that_shows(rehearsed), copy.deepcopy(look(rehearsed))
    assert callback.history[0]["event"] == "settled"
    found = summarize(folder / "rehearsed")["found_lr"]
    set_seed(0)
    given = run(folder / "given", AutoDrop(**{**options, "early_drop": False, "find_lr": False}), found)
    assert seen == (all_that_shows(given), look(given))
    return found


class OwnLoop:
    def __init__(self, lr=RIGHT, model=None, optimizer=torch.optim.AdamW, scheduler=None, **options):
        self.model = model or Regressor(hidden=40, dropout=0.1)
        self.optimizer = optimizer(self.model.parameters(), lr=lr)
        self.scheduler = scheduler and scheduler(self.optimizer)
        options = {"total_steps": STEPS, "scheduler": self.scheduler, **options}
        self.controller = AutoDropController(self.model, self.optimizer, **options)
        self.rates = []  # of the run's own steps, as a rehearsal puts this object back too

    def train_step(self, inputs):
        self.optimizer.zero_grad()
        loss = self.model(**inputs)["loss"]
        loss.backward()
        self.rates.append(float(self.optimizer.param_groups[0]["lr"]))
        self.optimizer.step()
        if self.scheduler:
            self.scheduler.step()
        self.controller.step(loss)
        return loss

    def rehearse(self):
        self.controller.rehearse(self.train_step, [batch(step, 8) for step in range(100)])
        return self

    def run(self, steps=STEPS):
        for step in range(len(self.rates), len(self.rates) + steps):
            self.train_step(batch(step, 8))
        return self

    @property
    def choice(self):
        return self.controller.state_dict()["choice"]
