"""Runs that search, for the tests of this folder."""

import copy

import torch
from helpers import Loop, Regressor, batch

PROBE = [batch(1000 + index, 16) for index in range(3)]


def probe_of(model):
    device = next(model.parameters()).device
    batches = [{name: value.to(device) for name, value in rows.items()} for rows in PROBE]
    return lambda: sum(model(**rows)["loss"] for rows in batches) / len(batches)


def searching(lr=0.01, model=None, optimizer=torch.optim.AdamW, **options):
    model = model or Regressor(hidden=40)
    options = {"total_steps": 300, "probe": probe_of(model), **options}
    return Loop(model, optimizer(model.parameters(), lr=lr), **options)


def states_of(loop):
    return copy.deepcopy([part.state_dict() for part in (loop.model, loop.optimizer, loop.controller)])


def resumed(loop, states):
    for part, state in zip((loop.model, loop.optimizer, loop.controller), copy.deepcopy(states), strict=True):
        part.load_state_dict(state)
    loop.step = states[2]["steps"]
    return loop


def settled(history):
    (record,) = [record for record in history if record["event"] == "settled"]
    return record


def search_state(controller):
    return controller.state_dict()["search"]


def until_settled(loop):
    while not any(record["event"] == "settled" for record in loop.controller.history):
        assert loop.step < 1000
        loop.run(1)
    return loop
