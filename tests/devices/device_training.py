"""A run that takes the same course on any device, and what it must have in common with the CPU's."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import torch
from helpers import events

from autodrop import AutoDropController

STEPS = 30
#: Each drops within `STEPS`.
POLICIES = {
    "auto": {"policy": "auto", "interval": 2},
    "paper": {"policy": "paper", "interval": 3, "threshold": 180, "delay": 3, "factor": 0.5},
    "smoothed": {"policy": "smoothed", "interval": 2, "threshold": 180},
}
SMALL = ((6, 4, 3, 3), (6,), ())
SAMPLED = ((40, 80, 10, 10), (7,))  # more than the 2**18 values that "auto" follows
NOISE_PERIOD = 4099


@dataclass
class Outcome:
    history: list
    weights: np.ndarray


class Descent:
    """Noisy descent on a quadratic. It allocates nothing on the device once it is built."""

    def __init__(self, device, policy, shapes=SMALL, dtype=torch.float32, channels_last=False, **options):
        generator = torch.Generator().manual_seed(0)
        sizes = [torch.Size(shape).numel() for shape in shapes]
        noise = torch.randn(NOISE_PERIOD, generator=generator).repeat(max(sizes) // NOISE_PERIOD + 2)
        starts = [noise[-size:].view(shape) + 3 for size, shape in zip(sizes, shapes, strict=True)]
        self.model = torch.nn.ParameterList(starts)
        self.model.to(device, dtype, memory_format=torch.channels_last if channels_last else torch.preserve_format)
        self._noise = noise.to(device, dtype)
        for weights in self.model:
            weights.grad = torch.zeros_like(weights)
        self.optimizer = torch.optim.SGD(self.model.parameters(), lr=0.1)
        self._options = {"total_steps": STEPS, **POLICIES[policy], **options}
        self.steps = 0
        self.controller = None

    def start(self):
        self.controller = AutoDropController(self.model, self.optimizer, **self._options)
        return self

    def compute_gradients(self):
        offset = 131 * self.steps % NOISE_PERIOD
        for weights in self.model:
            noise = self._noise[offset : offset + weights.numel()].view(weights.shape)
            torch.add(weights.detach(), noise, out=weights.grad)
        self.steps += 1

    def run_to(self, last_step):
        while self.steps < last_step:
            self.compute_gradients()
            self.optimizer.step()
            self.controller.step()
        return self

    def save(self, folder):
        self.controller.save_state(folder)
        weights = [weights.detach().cpu() for weights in self.model]
        torch.save({"steps": self.steps, "weights": weights}, folder / "run.pt")

    def load_weights(self, folder):
        saved = torch.load(folder / "run.pt")
        self.steps = saved["steps"]
        for weights, values in zip(self.model, saved["weights"], strict=True):
            weights.detach().copy_(values)

    def finish(self):
        self.run_to(STEPS).controller.close()
        return outcome(self.controller, self.model)


def outcome(controller, model):
    weights = [weights.detach().cpu().float().flatten() for weights in model.parameters()]
    return Outcome(controller.history, torch.cat(weights).numpy())


def whole_run(device, policy, **options):
    return Descent(device, policy, **options).start().finish()


@cache
def on_the_cpu(policy, **options):
    return whole_run("cpu", policy, **options)


def assert_same_history(actual, expected, degrees=0.01):
    assert events(expected), "the run is meant to drop"
    assert [course(record) for record in actual] == [course(record) for record in expected]
    assert [record["angle"] for record in actual] == pytest.approx([r["angle"] for r in expected], abs=degrees)


def course(record):
    return record["step"], record["event"], round(record["lr"], 9)


def assert_same_outcome(actual, expected, degrees=0.01, tolerance=1e-4):
    assert_same_history(actual.history, expected.history, degrees)
    assert np.abs(actual.weights - expected.weights).max() <= tolerance
