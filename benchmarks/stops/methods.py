"""Each method trains one model, and scores it at every stop in one or more ways."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
import transformers
from schedulefree import AdamWScheduleFree, SGDScheduleFree

import autodrop

from ..regret.detour import detour
from ..regret.ours import rehearse
from ..regret.peers import linear_decay
from ..regret.trainer.same_batches import steps_per_epoch
from ..regret.training import Training

STOPS = (0.25, 0.5, 1.0)  # of the task's length
CAP = 4 / 3  # of the task's length, for a run that is planned and then cut off
#: For each way of scoring, the loss on each split at each stop; and the steps of any drops.
Scores = dict[str, list[Any]]
Start = Callable[[], Training]


def stop_steps(training: Training) -> list[int]:
    return [round(share * training.task.steps) for share in STOPS]


def score(training: Training) -> dict[str, float | None]:
    return {split: training.evaluate(split)["loss"] for split in ("validation", "test")}


def planned(start: Start) -> Scores:
    """Not at the last stop, which the regret benchmark has."""
    scores = []
    for share in STOPS[:-1]:
        training = start()
        training.task = replace(training.task, steps=round(share * training.task.steps))
        linear_decay(training, warmup_share=0.0)
        scores.append(score(training))
    return {"weights": scores}


def open_ended(start: Start, *, finishes: bool, **options: Any) -> Scores:
    training = start()
    optimizer, stops = training.usual_optimizer(), stop_steps(training)
    # The default ramp is a tenth of the steps before it.
    ramp_starts = [round(stop / 1.1) for stop in stops] if finishes else []
    scores: Scores = defaultdict(list)
    with autodrop.AutoDropController(training.model, optimizer, keep_average=True, **options) as controller:
        rehearse(controller, training, lambda: training.step(optimizer))
        for step in range(1, stops[-1] + 1):
            training.step(optimizer)
            controller.step()
            if step in ramp_starts:
                with detour(training, optimizer, controller):
                    controller.finish(stops[ramp_starts.index(step)] - step)
                    while not controller.is_finished:
                        training.step(optimizer)
                        controller.step()
                    scores["finish"].append(score(training))
                    with controller.averaged():
                        scores["finish-average"].append(score(training))
            if step in stops:
                with controller.averaged():
                    scores["average"].append(score(training))
                scores["weights"].append(score(training))
    return {**scores, "drops": [record["step"] for record in controller.history if record["event"] == "drop"]}


def cut_off_decay(start: Start) -> Scores:
    training = start()
    optimizer, cap = training.usual_optimizer(), round(CAP * training.task.steps)
    scheduler = transformers.get_linear_schedule_with_warmup(optimizer, cap // 10, cap)
    return _cut_off(training, optimizer, scheduler.step)


def cut_off_autodrop(start: Start) -> Scores:
    training = start()
    optimizer, cap = training.usual_optimizer(), round(CAP * training.task.steps)
    shape = {"total_steps": cap, "warmup_steps": cap // 10, "steps_per_epoch": steps_per_epoch(training)}
    with autodrop.AutoDropController(training.model, optimizer, **shape) as controller:
        rehearse(controller, training, lambda: training.step(optimizer))
        return _cut_off(training, optimizer, controller.step)


def _cut_off(training: Training, optimizer: torch.optim.Optimizer, set_the_rate: Callable[[], None]) -> Scores:
    stops, scores = stop_steps(training), []
    for step in range(1, stops[-1] + 1):
        training.step(optimizer)
        set_the_rate()
        if step in stops:
            scores.append(score(training))
    return {"weights": scores}


def schedule_free(start: Start, warmup_share: float, momentum: float) -> Scores:
    training = start()
    task, stops = training.task, stop_steps(training)
    options = {"lr": training.rate, "weight_decay": task.weight_decay, "warmup_steps": round(warmup_share * task.steps)}
    if task.uses_sgd:
        optimizer = SGDScheduleFree(training.parameters, momentum=momentum, **options)
    else:
        optimizer = AdamWScheduleFree(training.parameters, betas=(momentum, 0.999), **options)
    optimizer.train()
    scores = []
    for step in range(1, stops[-1] + 1):
        training.step(optimizer)
        if step in stops:
            with detour(training, optimizer), torch.no_grad():
                optimizer.eval()
                if any(isinstance(module, torch.nn.BatchNorm2d) for module in training.model.modules()):
                    for inputs, _ in islice(training.batches, 50):  # as its README says
                        training.model(inputs)
                scores.append(score(training))
    return {"average": scores}
