"""A short run that rehearses, on any back end, and all that a rank saw of it."""

import itertools
import json
import logging
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import torch
from accelerate import PartialState
from transformers import TrainerCallback

from autodrop import AutoDrop, AutoDropController, find_lr
from autodrop.rehearsal import choice

from . import jobs

STEPS = 4  # that the run then takes


def counting(step):
    """A pattern that can be learnt in a few steps."""
    return (jobs.tokens(step)[:, :1] + torch.arange(6)) % 11


def sabotage(model, failure):
    """In the second trial's third step, in its last batch. `failure` names the error and the ranks."""
    error, ranks, accumulation = failure
    calls = itertools.count(1)

    def fail(*_):
        if next(calls) == (choice.SHORTEST_TRIAL + 3) * accumulation and PartialState().process_index in ranks:
            raise error("sabotage")

    next(module for module in model.modules() if isinstance(module, jobs.TinyLlama)).lm_head.register_forward_hook(fail)


def through_trainer(job, folder, options, failure):
    class Stops(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = state.global_step == STEPS

    trainer = jobs.build_trainer(job, folder, [AutoDrop(**options), Stops])
    trainer.train_dataset = [{"input_ids": row} for step in range(1, jobs.STEPS + 1) for row in counting(step)]
    if failure:
        sabotage(trainer.model, failure)
    trainer.train()
    log = [line for line in trainer.state.log_history if "train_runtime" not in line]
    return trainer.accelerator, trainer.model_wrapped, trainer.optimizer, log


def through_a_loop(job, folder, options, failure):
    accelerator, model, optimizer = jobs.prepare_loop(job, jobs.build_model(job, folder))
    run = {"accelerator": accelerator, "total_steps": jobs.STEPS, "output_dir": folder}
    controller = AutoDropController(model, optimizer, **run, **options)
    own = accelerator.process_index * job.data_ranks // job.world
    shares = [counting(step).chunk(job.data_ranks)[own] for step in range(1, jobs.STEPS + 1)]
    batches = [batch for share in shares for batch in share.chunk(job.accumulation)]

    def train_step(batch):
        with accelerator.accumulate(model):
            accelerator.backward(loss := model(input_ids=batch)["loss"])
            optimizer.step()
            controller.step(loss)
            optimizer.zero_grad()
        return loss

    if failure:
        sabotage(model, failure)
    controller.rehearse(train_step, batches)
    losses = [train_step(batch).item() for batch in batches[: STEPS * job.accumulation]]
    controller.close()
    return accelerator, model, optimizer, losses


def counters(accelerator, model):
    """Of DeepSpeed, and any loss scale."""
    names = ("global_steps", "global_samples", "skipped_steps", "micro_steps")
    scaler = accelerator.scaler and accelerator.scaler.state_dict()
    loss_scale = getattr(getattr(model, "optimizer", None), "loss_scale", None)
    return [getattr(model, name, None) for name in names], scaler, loss_scale


def run(job, folder, options, failure=None):
    jobs.set_up(job)
    choice.SHORTEST_RUN, choice.MOST_TRIALS = jobs.STEPS, 5
    logging.getLogger("autodrop").addHandler(lines := BufferingHandler(1000))
    through = through_trainer if job.driver == "trainer" else through_a_loop
    accelerator, model, optimizer, log = through(job, folder, options, failure)
    accelerator.wait_for_everyone()
    weights = np.concatenate([values.flatten() for values in jobs.gathered_masters(model).values()])
    return {
        "choice": json.loads(Path(folder, "autodrop_run.json").read_text())["choice"],
        "warnings": [line.getMessage() for line in lines.buffer if line.levelno == logging.WARNING],
        "share": jobs.local_share(model, optimizer) / weights.size,
        "world": accelerator.num_processes,
        "run": (weights.tolist(), log, counters(accelerator, model), torch.get_rng_state().tolist()),
    }


def find_and_train(job, folder, asks):
    jobs.set_up(job)
    trainer = jobs.build_trainer(job, folder, [])
    trainer.train_dataset = [{"input_ids": row} for step in range(1, jobs.STEPS + 1) for row in counting(step)]
    trainer.args.max_steps = STEPS
    found = vars(find_lr(trainer)) if asks else None
    trainer.train()
    weights = np.concatenate([values.flatten() for values in jobs.gathered_masters(trainer.model_wrapped).values()])
    return found, weights.tolist(), jobs.local_share(trainer.model_wrapped, trainer.optimizer) / weights.size
