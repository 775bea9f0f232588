"""AutoDrop, through its public interface."""

from typing import Any

import autodrop

from .training import Training


def auto(training: Training, max_lr_factor: float | None = None) -> dict[str, Any]:
    steps, optimizer = training.task.steps, training.usual_optimizer()
    options = {"max_lr": max_lr_factor * training.rate} if max_lr_factor else {}
    controller = autodrop.AutoDropController(training.model, optimizer, total_steps=steps, **options)
    for _ in range(steps):
        training.step(optimizer)
        controller.step()
    controller.close()
    events = [record for record in controller.history if record["event"]]
    return {"events": [[record["step"], record["event"], float(f"{record['lr']:.3g}")] for record in events]}
