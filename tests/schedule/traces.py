"""Golden traces: the measurements and scores of real runs, and what the rules made of them.

After raising a rule version, record them with `PYTHONPATH=tests python tests/schedule/traces.py`.
"""

import json
from dataclasses import astuple
from pathlib import Path

import torch
from helpers import Loop, Puppet, Regressor, batch, stage_measurements

from autodrop.rule_version import rule_version

FOLDER = Path(__file__).parents[1] / "fixtures/traces"
STEPS = 400
MOMENTUM = 0.9
PAPER = {"policy": "paper", "interval": 10, "threshold": 5, "max_threshold": 20, "delay": 3}
RUNS = {
    "a good rate": {"lr": 0.01, "total_steps": STEPS},
    "a good rate and a warm-up": {"lr": 0.01, "total_steps": STEPS, "warmup_steps": 40},
    "too high a rate": {"lr": 1.0, "total_steps": STEPS},
    "too high a rate and a warm-up": {"lr": 0.3, "total_steps": STEPS, "warmup_steps": 40},
    "too low a rate": {"lr": 1e-5, "total_steps": STEPS},
    "too low a rate and max_lr": {"lr": 1e-5, "total_steps": STEPS, "max_lr": 0.01},
    "no climb": {"lr": 0.03, "total_steps": STEPS, "early_drop": False},
    "open-ended": {"lr": 0.03, "interval": 2},
    "finish in the climb": {"lr": 0.01, "total_steps": STEPS, "finish_at": 25},
    "finish in the hold": {"lr": 0.01, "warmup_steps": 40, "finish_at": 150},
    "finish on the ramp": {"lr": 0.01, "total_steps": STEPS, "finish_at": 340},
    "a search at a good rate": {"lr": 0.003, "total_steps": STEPS, "warmup_steps": 40, "searches": True},
    "a search from far too high": {"lr": 3.0, "total_steps": STEPS, "searches": True},
    "a search from far too low": {"lr": 1e-5, "total_steps": STEPS, "find_lr": True, "searches": True},
    "a search past a good rate": {"lr": 0.003, "total_steps": STEPS, "find_lr": True, "searches": True},
    "a search over three epochs": {"lr": 3e-4, "total_steps": STEPS, "steps_per_epoch": 133, "searches": True},
    "finish in a search": {"lr": 0.1, "finish_at": 60, "searches": True},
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


def replay(measurements, scores, lr, finish_at=None, searches=False, **options):
    """No arithmetic on tensors decides anything here, so every machine gives the same."""
    options["probe"] = iter(scores).__next__ if searches else None
    puppet, remaining = Puppet([1.0], lr=lr, momentum=MOMENTUM, is_adam=True, **options), iter(measurements)
    stage_measurements(puppet.controller, lambda real: type(real)(*next(remaining)))
    return drive(puppet.controller, lambda step: puppet.move_to([step]), finish_at)


def record(lr, finish_at=None, searches=False, **options):
    model, measurements, scores = Regressor(hidden=200), [], []

    def probe():
        scores.append(model(**batch(-1, 64))["loss"].item())
        return scores[-1]

    options["probe"] = probe if searches else None
    loop = Loop(model, torch.optim.AdamW(model.parameters(), lr, betas=(MOMENTUM, 0.999)), **options)
    stage_measurements(loop.controller, lambda real: measurements.append(astuple(real)) or real)
    return {"measurements": measurements, "scores": scores, **drive(loop.controller, lambda _: loop.run(1), finish_at)}


def path_of(name):
    return FOLDER / f"rules-{rule_version(may_rise=bool({'find_lr', 'max_lr'} & RUNS[name].keys()))}.jsonl"


def read():
    lines = [line for path in set(map(path_of, RUNS)) for line in path.read_text(encoding="utf-8").splitlines()]
    return {trace["name"]: trace for trace in map(json.loads, lines)}


if __name__ == "__main__":
    for path in set(map(path_of, RUNS)) - set(FOLDER.iterdir()):  # a version's traces are never written again
        runs = {name: options for name, options in RUNS.items() if path_of(name) == path}
        lines = [json.dumps({"name": name, "options": options, **record(**options)}) for name, options in runs.items()]
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
