"""AutoDrop, through its public interface, and the shape of its rate without the angle."""

import tempfile
from typing import Any

import torch

import autodrop

from .training import Training


def auto(training: Training, max_lr_factor: float | None = None) -> dict[str, Any]:
    steps, optimizer = training.task.steps, training.usual_optimizer()
    options = {"max_lr": max_lr_factor * training.rate} if max_lr_factor else {}
    with tempfile.TemporaryDirectory() as folder:
        with autodrop.AutoDropController(
            training.model, optimizer, total_steps=steps, output_dir=folder, **options
        ) as controller:
            for _ in range(steps):
                training.step(optimizer)
                controller.step()
        advice = autodrop.summarize(folder)["advice"]
    events = [record for record in controller.history if record["event"]]
    return {
        "events": [[record["step"], record["event"], float(f"{record['lr']:.3g}")] for record in events],
        "advice": advice and advice["lr"],
    }


def fixed_timing(training: Training) -> None:
    """A sixteenth of the rate until 5% of the run, a quarter until 12%, all of it until 55%, and a ramp."""
    steps, optimizer = training.task.steps, training.usual_optimizer()

    def shape(step: int) -> float:
        done = step / steps
        return 1 / 16 if done < 0.05 else 1 / 4 if done < 0.12 else min(1.0, (1 - done) / 0.45)

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, shape)
    for _ in range(steps):
        training.step(optimizer)
        scheduler.step()
