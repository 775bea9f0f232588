"""The methods of `peers` and `ours`, as a user of Trainer would write them."""

from typing import Any

import torch
from prodigyopt import Prodigy

import autodrop

from ..ours import fixed_shape, what_it_did
from ..range_test import Reading, read_rate, trial
from ..training import Training
from .fit import trainer_for


def linear_decay(training: Training, warmup_share: float) -> None:
    _train(training, warmup_steps=round(warmup_share * training.task.steps))


def cosine(training: Training, warmup_share: float) -> None:
    _train(training, lr_scheduler_type="cosine", warmup_steps=round(warmup_share * training.task.steps))


def warmup_stable_decay(training: Training, warmup_share: float, decay_share: float) -> None:
    steps = training.task.steps
    _train(
        training,
        lr_scheduler_type="warmup_stable_decay",
        warmup_steps=round(warmup_share * steps),
        lr_scheduler_kwargs={"num_decay_steps": round(decay_share * steps), "decay_type": "linear"},
    )


def schedule_free(training: Training, warmup_share: float, momentum: float) -> None:
    settings = {"optim": "schedule_free_adamw", "adam_beta1": momentum, "lr_scheduler_type": "constant"}
    with trainer_for(training, warmup_steps=round(warmup_share * training.task.steps), **settings) as trainer:
        trainer.train()
        trainer.optimizer.eval()


def prodigy(training: Training, **options: bool) -> None:
    optimizer = Prodigy(training.parameters, lr=1.0, weight_decay=training.task.weight_decay, **options)
    _train(training, optimizers=(optimizer, None), lr_scheduler_type="cosine")


def range_test(training: Training, warmup_share: float, reading: Reading) -> dict[str, float]:
    training.rate = read_rate(trial(training), reading)
    linear_decay(training, warmup_share)
    return {"suggested_rate": training.rate}


def auto(training: Training, warmup_share: float, **options: Any) -> dict[str, Any]:
    warmup_steps = round(warmup_share * training.task.steps)
    with trainer_for(training, autodrop.AutoDrop(**options), warmup_steps=warmup_steps) as trainer:
        trainer.train()
        return what_it_did(trainer.args.output_dir)


def fixed_timing(training: Training, ramp_from: float) -> None:
    optimizer, shape = training.usual_optimizer(), fixed_shape(training.task.steps, ramp_from)
    _train(training, optimizers=(optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, shape)))


def _train(training: Training, **settings: Any) -> None:
    with trainer_for(training, **settings) as trainer:
        trainer.train()
