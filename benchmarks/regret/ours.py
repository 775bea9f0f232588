"""AutoDrop, through its public interface, and the shape of its rate without the angle."""

import json
import tempfile
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import torch

import autodrop

from .corpora import Batch
from .trainer.same_batches import WithLoss, steps_per_epoch, trainer_with_the_loops_batches
from .training import Training

PROBE_BATCHES = 6
PROBE_SEED = 1000


def auto(training: Training, warmup_share: float, **options: Any) -> dict[str, Any]:
    """A fine-tune goes through Trainer."""
    warmup_steps = round(warmup_share * training.task.steps)
    if not training.task.is_fine_tune:
        return _in_a_loop(training, warmup_steps, options)
    callback = autodrop.AutoDrop(**options)
    with trainer_with_the_loops_batches(training, callback, warmup_steps=warmup_steps) as trainer:
        trainer.train()
        return what_it_did(trainer.args.output_dir)


def what_it_did(folder: str) -> dict[str, Any]:
    record = json.loads(Path(folder, "autodrop_run.json").read_text(encoding="utf-8"))
    events = [[entry["step"], entry["event"]] for entry in record["history"] if entry["event"]]
    choice = record["choice"] or {"trials": [], "steps": 0}
    return {
        "events": events,
        "trials": [
            [float(f"{trial['rate']:.4g}"), trial["loss"] and round(trial["loss"], 5)] for trial in choice["trials"]
        ],
        "trial_steps": choice["steps"],
        "found_lr": record["found_lr"],
    }


def make_probe(training: Training) -> Callable[[], torch.Tensor]:
    """As a user would for a loop: a few batches that are drawn apart from the run's own."""
    generator = torch.Generator().manual_seed(PROBE_SEED + torch.initial_seed())
    batches = list(islice(training.data.training_batches(training.task.batch_size, generator), PROBE_BATCHES))
    model = WithLoss(training.model)
    return lambda: sum(model(*batch)["loss"] for batch in batches) / len(batches)


def rehearse(controller: autodrop.AutoDropController, training: Training, step: Callable[[], Any]) -> None:
    """`step` takes its batch from `training`, which afterwards goes on from its first."""
    batches = training.batches

    def train_step(batch: Batch) -> Any:
        training.batches = iter([batch])
        return step()

    training.batches = iter(controller.rehearse(train_step, batches))


def _in_a_loop(training: Training, warmup_steps: int, options: dict[str, Any]) -> dict[str, Any]:
    task, optimizer = training.task, training.usual_optimizer()
    with tempfile.TemporaryDirectory() as folder:
        with autodrop.AutoDropController(
            training.model,
            optimizer,
            total_steps=task.steps,
            warmup_steps=warmup_steps,
            steps_per_epoch=steps_per_epoch(training),
            output_dir=folder,
            **options,
        ) as controller:
            rehearse(controller, training, lambda: training.step(optimizer))
            for _ in range(task.steps):
                controller.step(training.step(optimizer))
        return what_it_did(folder)


def fixed_shape(steps: int, ramp_from: float) -> Callable[[int], float]:
    """A warm-up over a tenth of the run, three quarters of the rate, and a ramp from that share of the run."""
    warmup_steps, ramp_steps = round(0.1 * steps), max(1.0, (1 - ramp_from) * steps)
    return lambda step: step / warmup_steps if step < warmup_steps else 0.75 * min(1.0, (steps - step) / ramp_steps)


def fixed_timing(training: Training, ramp_from: float) -> None:
    steps, optimizer = training.task.steps, training.usual_optimizer()
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, fixed_shape(steps, ramp_from))
    for _ in range(steps):
        training.step(optimizer)
        scheduler.step()
