"""Runs in which something goes wrong."""

import math

import torch
from helpers import Loop, Regressor, batch, flat
from transformers import Trainer, TrainerCallback


def nan_gradient(model, _):
    model.first.weight.grad.fill_(math.nan)


def damaged_moments(model, optimizer):
    """The next steps are thousands of times too long."""
    for state in optimizer.state.values():
        state["exp_avg"].add_(3e3 * torch.randn(state["exp_avg"].shape, generator=torch.Generator().manual_seed(0)))


class GuardedLoop(Loop):
    """`accidents` are by step, and come just before the optimizer's. `data` may change a step's batch."""

    def __init__(self, accidents=(), data=None, model=None, lr=0.01, passes_loss=True, **options):
        model = model or Regressor(hidden=20)
        options = {"total_steps": 400, **options}
        super().__init__(model, torch.optim.AdamW(model.parameters(), lr=lr), **options)
        self.accidents, self.data, self.passes_loss = dict(accidents), data or (lambda _, rows: rows), passes_loss
        self.after = {0: flat(model)}

    def run(self, steps):
        for _ in range(steps):
            self.step += 1
            loss = self.model(**self.data(self.step, batch(self.step, 32)))["loss"]
            loss.backward()
            self.accidents.get(self.step, lambda *_: None)(self.model, self.optimizer)
            self.optimizer.step()
            self.before_controller.append(flat(self.model))
            self.controller.step(loss if self.passes_loss else None)
            self.optimizer.zero_grad()
            self.after[self.step] = flat(self.model)
        return self

    @property
    def findings(self):
        return findings(self.controller.history)


def findings(history):
    return [(r["step"], r["event"]) for r in history if r["event"] in ("blow-up", "recovery", "false alarm")]


def held_out_loss(model):
    with torch.no_grad():
        return model.eval()(**batch(-1, 2000))["loss"].item()


class InOrder(Trainer):
    def _get_train_sampler(self, *_):
        return torch.utils.data.SequentialSampler(self.train_dataset)


class Accident(TrainerCallback):
    def __init__(self, accident, *steps):
        self.accident, self.steps = accident, steps

    def on_pre_optimizer_step(self, args, state, control, model, optimizer, **_):
        if state.global_step + 1 in self.steps:
            self.accident(model, optimizer)
