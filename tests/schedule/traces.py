"""Golden traces: the measurements of real runs, and what the rules made of them.

After raising the rule version, record them with `PYTHONPATH=tests:. python tests/schedule/traces.py`.
"""

import json
from dataclasses import astuple
from pathlib import Path

import torch
from helpers import Loop, Puppet, Regressor, stage_measurements

from benchmarks.rule_version import RULE_VERSION

PATH = Path(__file__).parents[1] / f"fixtures/traces/rules-{RULE_VERSION}.jsonl"
STEPS = 400
MOMENTUM = 0.9
PAPER = {"policy": "paper", "interval": 10, "threshold": 5, "max_threshold": 20, "delay": 3}
RUNS = {
    "a good rate": {"lr": 0.01, "total_steps": STEPS},
    "a good rate and a warm-up": {"lr": 0.01, "total_steps": STEPS, "warmup_steps": 40},
    "too high a rate": {"lr": 1.0, "total_steps": STEPS},
    "too low a rate": {"lr": 1e-5, "total_steps": STEPS},
    "three epochs": {"lr": 3e-4, "total_steps": STEPS, "steps_per_epoch": 133},
    "open-ended": {"lr": 0.03, "interval": 2},
    "finish in the hold": {"lr": 0.01, "warmup_steps": 40, "finish_at": 150},
    "finish on the ramp": {"lr": 0.01, "total_steps": STEPS, "finish_at": 340},
    "paper": {"lr": 0.03, **PAPER},
    "paper, a warm-up and finish": {"lr": 0.03, "warmup_steps": 40, "finish_at": 200, **PAPER},
    "smoothed": {"lr": 0.03, "policy": "smoothed", "interval": 4},
}


def drive(controller, take_step, finish_at):
    """Returns the rate of each step, and the history."""
    rates = []
    while len(rates) < STEPS and not controller.is_finished:
        rates += controller.get_last_lr()
        take_step(len(rates))
        if len(rates) == finish_at:
            controller.finish(40)
    return {"rates": rates, "history": controller.history}


def replay(measurements, lr, finish_at=None, **options):
    """No arithmetic on tensors decides anything here, so every machine gives the same."""
    puppet, remaining = Puppet([1.0], lr=lr, momentum=MOMENTUM, is_adam=True, **options), iter(measurements)
    stage_measurements(puppet.controller, lambda real: type(real)(*next(remaining)))
    return drive(puppet.controller, lambda step: puppet.move_to([step]), finish_at)


def record(lr, finish_at=None, **options):
    model, measurements = Regressor(hidden=200), []
    loop = Loop(model, torch.optim.AdamW(model.parameters(), lr, betas=(MOMENTUM, 0.999)), **options)
    stage_measurements(loop.controller, lambda real: measurements.append(astuple(real)) or real)
    return {"measurements": measurements, **drive(loop.controller, lambda _: loop.run(1), finish_at)}


def read():
    return {trace["name"]: trace for trace in map(json.loads, PATH.read_text(encoding="utf-8").splitlines())}


if __name__ == "__main__":
    lines = [json.dumps({"name": name, "options": options, **record(**options)}) for name, options in RUNS.items()]
    with PATH.open("x", encoding="utf-8") as file:  # a version's traces are never written again
        file.write("\n".join(lines) + "\n")
