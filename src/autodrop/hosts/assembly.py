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
from ..rate.scheduler import SchedulerInfo, find_unnamed_scheduler
from ..rate.step_counter import StepCounter
from ..rate.user_schedule import UserSchedule
from ..rehearsal.rehearsal import Rehearsal
from ..reporting.log import Log
from ..reporting.reporter import Reporter
from ..reporting.run_file import RunFile
from ..reporting.run_view import RunView
from ..run import Run
from ..schedule import RunShape, Schedule
from ..weights import Ranks, deepspeed_engine, open_weights
from ..weights.names import wrappers
from .loop import Host
from .registry import Registration

PLACEHOLDER_STEPS = 10**7  # from which a number of steps is taken as only a cap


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
    if given is None and len(optimizer.members) == 1 and not config.observe:
        given = find_unnamed_scheduler(optimizer.optimizer)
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
    if user.stays_level:
        shape = replace(shape, stays_level=True)
        schedule = Schedule(config, shape)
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
        reporter=Reporter(view, log, run_file, host.publish, host.trackers),
        oversight=replace(host.oversee(training.probe), folder=folder),
        **held,
    )
    return run, registration, given


def _shape_of(training: Training, host: Host, optimizer: OptimizerInfo) -> tuple[AutoDropConfig, RunShape]:
    config = training.config
    cap = whole_number("total_steps", training.total_steps, minimum=1)
    steps_per_epoch = whole_number("steps_per_epoch", training.steps_per_epoch, minimum=1)
    why = _why_to_keep_the_decay(config, host)
    is_only_a_cap = config.open_ended or (config.policy == "auto" and not why and (cap or 0) >= PLACEHOLDER_STEPS)
    shape = RunShape(
        None if is_only_a_cap else cap, steps_per_epoch, optimizer.momentum, cap, why_it_keeps_its_decay=why
    )
    return replace(config, keep_schedule=config.keep_schedule or bool(why), open_ended=is_only_a_cap), shape


def _why_to_keep_the_decay(config: AutoDropConfig, host: Host) -> str | None:
    if config.policy != "auto" or config.open_ended or config.keep_schedule or config.observe:
        return None
    if host.is_on_policy:  # a rate that is held can make such a run collapse, and no score would show it
        return "the trainer learns from the model's own samples"
    if host.judge_in_mid_run and not config.keep_average:  # weights are noisy while the rate is held
        return f"{host.judge_in_mid_run} judges the weights in mid-run"
    return None


def refuse_uneven_data(model: nn.Module, ranks: Ranks) -> None:
    """Reads DDP's private `_join_config`."""
    if ranks.count > 1 and any(getattr(vars(one).get("_join_config"), "enable", False) for one in wrappers(model)):
        raise RuntimeError(
            "AutoDrop cannot run under `join`, where a rank with uneven data leaves early: all ranks have to meet at "
            "each measurement. Give them the same number of batches, as with drop_last or even_batches."
        )
