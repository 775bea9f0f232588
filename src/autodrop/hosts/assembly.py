"""Checks what the user has given, and makes the parts of a run from it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from ..config import AutoDropConfig, whole_number
from ..ending.requests import EndRequests
from ..guarding.probe import Probe, check_probe
from ..rate.learning_rate import LearningRate, refuse_rivals
from ..rate.optimizer import OptimizerInfo
from ..rate.scheduler import SchedulerInfo
from ..rate.step_counter import StepCounter
from ..rate.user_schedule import UserSchedule
from ..rehearsal.rehearsal import Rehearsal
from ..reporting.log import Log
from ..reporting.reporter import Reporter
from ..reporting.run_file import RunFile
from ..reporting.run_view import RunView
from ..run import Run
from ..schedule import RunShape, Schedule
from ..weights import deepspeed_engine, open_weights
from .loop import Host
from .registry import Registration


@dataclass(frozen=True, kw_only=True)
class Training:
    """As the arguments of `AutoDropController` describe it."""

    model: nn.Module
    optimizer: Any
    config: AutoDropConfig
    total_steps: int | None
    steps_per_epoch: int | None
    scheduler: Any
    probe: Probe | None
    warmup_steps: int | None = None
    output_dir: str | os.PathLike[str] | None = None


def assemble(training: Training, host: Host, *, release: Callable[[], None]) -> tuple[Run, Registration, Any]:
    """Also returns the scheduler, as it was given or found. `release` is for a later run that replaces this one."""
    model, optimizer = training.model, OptimizerInfo(training.optimizer)
    config, shape = _shape_of(training, host, optimizer)
    warmup_steps = whole_number("warmup_steps", training.warmup_steps, minimum=0)
    check_probe(training.probe)
    engine = deepspeed_engine(model, host.accelerator)
    engines_scheduler = getattr(engine, "lr_scheduler", None)
    given = training.scheduler or host.find_scheduler(optimizer.optimizer) or engines_scheduler
    if given is not None and len(optimizer.members) > 1:
        raise ValueError("AutoDrop cannot follow a scheduler for a list of optimizers. Give `warmup_steps` instead.")
    scheduler = None if given is None else SchedulerInfo(given, optimizer.optimizer)

    # All that can be refused is refused before another run is replaced.
    schedule = Schedule(config, shape)
    refuse_rivals(optimizer, scheduler, config)
    counter = StepCounter(optimizer, host.accelerator, engine, is_called_once_a_step=host.attempts_left is not None)
    weights, ranks = open_weights(model, optimizer.layers, host.accelerator)
    registration = Registration(optimizer.members[0], host, observes=config.observe, release=release)

    folder = host.output_dir if training.output_dir is None else training.output_dir
    log = Log(speaks=ranks.index == 0)
    user = UserSchedule(
        optimizer.optimizer,
        scheduler,
        keeps_its_decay=config.keep_schedule,
        warmup_steps=warmup_steps,
        total_steps=shape.cap,
    )
    steps_early = scheduler is not None and engines_scheduler is scheduler.scheduler
    rate = LearningRate(optimizer.optimizer, user, config, log.warning_once, scheduler_steps_early=steps_early)
    if host.resumes_from is None and counter.steps_before == 0:  # or the optimizer's rate may be a chosen one
        rate.refuse_if_above_max_lr()
    held: Any = {"model": model, "optimizer": optimizer, "weights": weights, "ranks": ranks}
    rehearsal = Rehearsal(config, shape, engine=engine, folder=folder, **held)
    view = RunView(config, shape, rate, rehearsal, schedule)
    run_file = RunFile(registration.name, folder, view, log, writes=ranks.index == 0, trainer_log=host.log_history)
    run = Run(
        config,
        shape,
        counter=counter,
        rate=rate,
        rehearsal=rehearsal,
        schedule=schedule,
        requests=EndRequests(config, ranks, log, folder),
        reporter=Reporter(view, log, run_file, host.publish, host.publish_once),
        oversight=replace(host.oversee(training.probe), folder=folder),
        **held,
    )
    return run, registration, given


def _shape_of(training: Training, host: Host, optimizer: OptimizerInfo) -> tuple[AutoDropConfig, RunShape]:
    config = training.config
    # A rate that is held where the user's would fall can make such a run collapse, and no score would show it.
    has_own_plan = config.policy != "auto" or config.open_ended or config.keep_schedule or config.observe
    keeps_its_decay = host.is_on_policy and not has_own_plan
    cap = whole_number("total_steps", training.total_steps, minimum=1)
    steps_per_epoch = whole_number("steps_per_epoch", training.steps_per_epoch, minimum=1)
    shape = RunShape(None if config.open_ended else cap, steps_per_epoch, optimizer.momentum, cap, keeps_its_decay)
    return replace(config, keep_schedule=True) if keeps_its_decay else config, shape
