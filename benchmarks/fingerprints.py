"""Hashes the rates, the history and the weights of small runs. A refactoring leaves them identical on one machine.

It uses the public interface alone, so `PYTHONPATH=OTHER/src` runs it on another checkout.
"""

import hashlib
import logging
from itertools import product
from typing import Any

import torch
from torch import nn

from autodrop import AutoDropController

STEPS = 400
FINISH_AT = 150
RUNS: dict[str, dict[str, Any]] = {
    "auto": {"lr": 0.01, "total_steps": STEPS},
    "auto, too high": {"lr": 1.0, "total_steps": STEPS},
    "auto, max_lr": {"lr": 1e-4, "total_steps": STEPS, "max_lr": 0.1},
    "auto, open-ended": {"lr": 0.03, "interval": 2},
    "auto, observing": {"lr": 0.01, "total_steps": STEPS, "observe": True},
    "paper": {"lr": 0.03, "policy": "paper", "interval": 10, "threshold": 5, "max_threshold": 20, "delay": 3},
    "smoothed": {"lr": 0.03, "policy": "smoothed", "interval": 4},
}


def fingerprint(lr: float, *, finishes: bool, **options: Any) -> str:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(16, 32), nn.BatchNorm1d(32), nn.Tanh(), nn.Linear(32, 4))
    optimizer = torch.optim.AdamW(model.parameters(), lr)
    rates = []

    def train_step(inputs: torch.Tensor) -> torch.Tensor:
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(inputs), (inputs[:, :4] + torch.randn(16, 4)).argmax(1))
        loss.backward()
        optimizer.step()
        return loss

    with AutoDropController(model, optimizer, **options) as controller:
        batches = iter(controller.rehearse(train_step, torch.randn(STEPS, 16, 16).unbind()))
        while len(rates) < STEPS and not controller.is_finished:
            train_step(next(batches))
            rates.append(optimizer.param_groups[0]["lr"])
            controller.step()
            if finishes and len(rates) == FINISH_AT:
                controller.finish(40)
        hashes = {"rates": _hash(rates), "history": _hash(controller.history), "weights": _hash_weights(model)}
        if options["keep_average"]:
            with controller.averaged():
                hashes["average"] = _hash_weights(model)
    return " ".join(f"{name}={value}" for name, value in hashes.items())


def _hash_weights(model: nn.Module) -> str:
    return _hash([values.tolist() for values in model.state_dict().values()])


def _hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:10]


def main() -> None:
    torch.set_num_threads(1)
    logging.getLogger("autodrop").setLevel(logging.ERROR)
    for name, warmup_steps, keep_average, finishes in product(RUNS, (0, 40), (False, True), (False, True)):
        if not (finishes and RUNS[name].get("observe")):
            variant = {"warmup_steps": warmup_steps, "keep_average": keep_average, "finishes": finishes}
            print(name, variant, fingerprint(**RUNS[name], **variant))


if __name__ == "__main__":
    main()
