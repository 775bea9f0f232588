"""The schedules that people use, each from its own package. Every function trains to the task's last step."""

from itertools import islice
from typing import Any

import schedulefree
import torch
from transformers import get_scheduler

from .training import Training

EVALUATIONS = 25
FLOOR = 0.01  # of the rate


def _follow(training: Training, optimizer: torch.optim.Optimizer, scheduler: Any, steps: int) -> None:
    for _ in range(steps):
        training.step(optimizer)
        scheduler.step()


def planned(training: Training, name: str, **options: Any) -> None:
    task, optimizer = training.task, training.usual_optimizer()
    _follow(training, optimizer, get_scheduler(name, optimizer, task.warmup_steps, task.steps, options), task.steps)


def warmup_stable_decay(training: Training, decay_share: float) -> None:
    decay_steps = round(decay_share * training.task.steps)
    planned(training, "warmup_stable_decay", num_decay_steps=decay_steps, decay_type="linear")


def stepwise(training: Training) -> None:
    """The paper's baseline: a fifth of the rate at epochs 60, 120 and 160 of 200."""
    task, optimizer = training.task, training.usual_optimizer()
    _warm_up(training, optimizer)
    milestones = [task.steps * epoch // 200 - task.warmup_steps for epoch in (60, 120, 160)]
    scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, milestones, gamma=0.2)
    _follow(training, optimizer, scheduler, task.steps - task.warmup_steps)


def on_validation_loss(training: Training, name: str, **options: Any) -> None:
    task, optimizer = training.task, training.usual_optimizer()
    _warm_up(training, optimizer)
    options["min_lr"] = FLOOR * training.rate
    if name == "greedy":
        options["max_lr"] = 10 * training.rate
    scheduler = get_scheduler(name, optimizer, scheduler_specific_kwargs=options)
    # An evaluation costs more than the steps between two of them, unless it takes a part of the split.
    probe = list(islice(training.data.batches("validation"), 0, 12, 4))
    for step in range(task.warmup_steps + 1, task.steps + 1):
        training.step(optimizer)
        if step % (task.steps // EVALUATIONS) == 0:
            scheduler.step(training.evaluate(probe)[0])


def schedule_free(training: Training) -> None:
    task = training.task
    kind = schedulefree.SGDScheduleFree if task.uses_sgd else schedulefree.AdamWScheduleFree
    optimizer = kind(
        training.parameters, lr=training.rate, weight_decay=task.weight_decay, warmup_steps=task.warmup_steps
    )
    optimizer.train()
    for _ in range(task.steps):
        training.step(optimizer)
    optimizer.eval()
    training.refresh_batch_norm(50)


def _warm_up(training: Training, optimizer: torch.optim.Optimizer) -> None:
    steps = training.task.warmup_steps
    _follow(training, optimizer, get_scheduler("constant_with_warmup", optimizer, steps), steps)
