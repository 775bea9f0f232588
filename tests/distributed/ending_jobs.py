"""Short runs on any back end that keep a running average, and end on request."""

import math
from contextlib import suppress

import torch
from accelerate import Accelerator
from torch.distributed import distributed_c10d as c10d
from transformers import TrainerCallback

from autodrop import AutoDrop, AutoDropController

from .jobs import (
    MESHES,
    WARMUP,
    build_model,
    build_trainer,
    gathered_masters,
    prepare_loop,
    set_up,
    tokens,
    transfer_state,
)

ASKED_AT, RAMP, SAVE_AT, BEST_AT = 6, 9, 8, 10  # the save is inside the ramp's averaging window
END = ASKED_AT + RAMP
OPTIONS = {"keep_average": True, "open_ended": True}


def run_loop(job, folder, resumes=False):
    witness = set_up(job)
    accelerator, model, optimizer = prepare_loop(job, build_model(job, folder))
    controller = AutoDropController(
        model, optimizer, accelerator=accelerator, warmup_steps=WARMUP, **OPTIONS, **job.options
    )
    parts, step = (job, folder, accelerator, model, optimizer, [controller]), SAVE_AT * resumes
    if resumes:
        transfer_state(*parts, SAVE_AT, load=True)
    witness.begin(model, optimizer, step)
    seen = witness.seen

    def look():
        return gathered_masters(model), witness.evaluate()

    while not controller.is_finished:
        step += 1
        witness.note_rate(step)
        share = tokens(step).chunk(job.data_ranks)[accelerator.process_index * job.data_ranks // job.world]
        accelerator.backward(model(input_ids=share)["loss"])
        optimizer.step()
        controller.step()
        optimizer.zero_grad()
        seen["after"][step] = gathered_masters(model)
        if step == ASKED_AT:
            controller.finish(RAMP)
        if step == SAVE_AT:
            transfer_state(*parts, step, load=False)
        if step == BEST_AT and not resumes:  # so the resumed run also shows that this leaves no trace
            seen["before block"] = look()
            with suppress(KeyError), controller.averaged():
                seen["in block"] = look()
                raise KeyError
            seen["after block"] = look()
    with controller.averaged():
        seen["final"] = gathered_masters(model)
    return seen


def run_trainer(job, folder, resumes=False):
    witness, ours = set_up(job), AutoDrop(**OPTIONS)
    seen = witness.seen
    seen["evaluated"] = {}

    class Watcher(TrainerCallback):
        def on_train_begin(self, args, state, control, **_):
            witness.begin(trainer.model_wrapped, trainer.optimizer, state.global_step)

        def on_step_end(self, args, state, control, **_):
            seen["after"][state.global_step] = gathered_masters(witness.model)
            if state.global_step == ASKED_AT:
                ours.finish(RAMP)

        def on_evaluate(self, args, state, control, metrics, **_):
            seen["evaluated"][state.global_step] = gathered_masters(witness.model), witness.evaluate()
            metrics["eval_score"] = -abs(state.global_step - BEST_AT)

    arguments = {
        "eval_strategy": "steps",
        "eval_steps": BEST_AT,
        "save_steps": BEST_AT,
        "metric_for_best_model": "score",
    }
    if job.backend not in MESHES:  # Trainer has no checkpoints of a model that was sharded as it loaded
        arguments |= {"save_strategy": "steps", "load_best_model_at_end": not resumes}
    trainer = build_trainer(job, folder, [ours, Watcher], **arguments)
    trainer.train(resume_from_checkpoint=f"{folder}/checkpoint-{BEST_AT}" if resumes else None)
    seen["left"] = gathered_masters(witness.model), witness.evaluate()
    return seen


class BreakingStore:
    """From its `calls`-th call on, it is as the store of a group under MPI."""

    def __init__(self, store, calls):
        self.store, self.calls = store, calls

    def __getattr__(self, name):
        self.calls -= 1
        if self.calls < 0:
            raise RuntimeError("there is no store")
        return getattr(self.store, name)


def ask_one_rank(folder, how, store_calls=math.inf):
    """The rates, and the average of a model whose BatchNorm sees other batches on each rank."""
    from autodrop.cli import main
    from autodrop.ending import job_files, time_limit

    accelerator = Accelerator(cpu=True)
    rank = accelerator.process_index
    store = BreakingStore(c10d._get_process_group_store(torch.distributed.group.WORLD), store_calls)
    c10d._get_process_group_store = lambda _: store
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.BatchNorm1d(3))
    model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters(), lr=0.1))
    rates, options = [], {"time_limit": 30} if how == "clock" else {}
    time_limit.time = type("Clock", (), {"monotonic": lambda: len(rates) * (1 + 9 * rank)})
    job_files._LONGEST_WAIT_SECONDS = 0
    controller = AutoDropController(
        model, optimizer, accelerator=accelerator, output_dir=folder, interval=5, **OPTIONS, **options
    )
    torch.manual_seed(rank)
    while not controller.is_finished and len(rates) < 60:
        rates.append(optimizer.param_groups[0]["lr"])
        accelerator.backward((model(torch.randn(4, 3)) - torch.randn(4, 3)).square().mean())
        optimizer.step()
        controller.step()
        optimizer.zero_grad()
        if len(rates) == 15 and rank == 1 and how == "call":
            controller.finish(12)
        if len(rates) == 15 and rank == 0 and how == "command":
            with suppress(SystemExit):
                main(["finish", str(folder), "--steps", "12", "--wait", "0"])
        if len(rates) == 15:
            controller.save_state(folder / "checkpoint")
    with controller.averaged():
        average = {name: value.tolist() for name, value in model.state_dict().items()}
    return rates, controller.history, average
