"""The public controller: its arguments, its methods, and its hold on the optimizer."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, SupportsFloat

import torch
from torch import nn

from .averaged_model import AveragedModel
from .checkpoint.saved import from_dict
from .checkpoint.schema import Record
from .config import AutoDropConfig, make_config, whole_number
from .ending.requests import EndRequests
from .hosts.accelerate import AccelerateHost
from .hosts.loop import Connection, Host
from .hosts.registry import Registration
from .measuring.probe import Loss, Probe, check_probe
from .patches import weakly
from .rate.learning_rate import LearningRate, refuse_rivals
from .rate.optimizer import OptimizerInfo
from .rate.scheduler import SchedulerInfo
from .rate.step_counter import StepCounter
from .reporting import messages, opening
from .reporting.log import Log
from .reporting.reporter import Reporter
from .reporting.run_file import RunFile
from .resuming import Resumer
from .run import Run
from .saving import Saver
from .schedule import RunShape, Schedule
from .weights import deepspeed_engine, open_weights

if TYPE_CHECKING:
    from accelerate import Accelerator


class AutoDropController:
    """Sets the learning rate of your own training loop. Call `step()` where `scheduler.step()` would stand.

    Args:
        model, optimizer: as `accelerator.prepare` returned them, or plain PyTorch ones. A list of optimizers, such
            as Muon and AdamW, counts as one.
        config: the options; they may also be given, or overridden, as keywords.
        accelerator: lets the controller join `save_state`, `load_state` and the trackers.
        total_steps: optimizer steps in the run, whatever the number of processes; `None` for an open-ended run.
        warmup_steps: steps of linear warm-up from zero. By default the warm-up of `scheduler`, or none.
        steps_per_epoch: optimizer steps in an epoch, the default `interval` of `policy="paper"`.
        scheduler: a scheduler that you go on stepping. One that `accelerator` prepared is found by itself.
        output_dir: where to keep the file that `autodrop plot` and `autodrop show` read while the run goes on.
            By default the accelerator's `project_dir`, or nowhere.
        probe: returns the loss on a few fixed batches that are not trained on early in the run, by which the search
            scores a rate. Without one, the angle judges the rate alone.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer | Sequence[torch.optim.Optimizer],
        config: AutoDropConfig | None = None,
        *,
        accelerator: "Accelerator | None" = None,
        total_steps: int | None = None,
        warmup_steps: int | None = None,
        steps_per_epoch: int | None = None,
        scheduler: Any = None,
        output_dir: str | os.PathLike[str] | None = None,
        probe: Loss | None = None,
        _host: Host | None = None,
        **options: Any,
    ) -> None:
        config = make_config(config, options)
        self._host = host = _host or (Host() if accelerator is None else AccelerateHost(accelerator))
        # A rate that is held where the user's would fall can make such a run collapse, and no score would show it.
        has_own_plan = config.policy != "auto" or config.open_ended or config.keep_schedule or config.observe
        keeps_its_decay = host.is_on_policy and not has_own_plan
        self.config = config = replace(config, keep_schedule=True) if keeps_its_decay else config
        info = OptimizerInfo(optimizer)
        cap = whole_number("total_steps", total_steps, minimum=1)
        total_steps = None if config.open_ended else cap
        warmup_steps = whole_number("warmup_steps", warmup_steps, minimum=0)
        steps_per_epoch = whole_number("steps_per_epoch", steps_per_epoch, minimum=1)
        shape = RunShape(total_steps, steps_per_epoch, info.momentum, info.is_sgd, info.has_muon, cap, keeps_its_decay)
        check_probe(probe)
        engine = deepspeed_engine(model, host.accelerator)
        scheduler = scheduler or host.find_scheduler(info.optimizer) or getattr(engine, "lr_scheduler", None)
        if scheduler is not None and len(info.members) > 1:
            raise ValueError(
                "AutoDrop cannot follow a scheduler for a list of optimizers. Give `warmup_steps` instead."
            )
        user_schedule = None if scheduler is None else SchedulerInfo(scheduler, info.optimizer)

        # All that can be refused is refused before another controller is replaced.
        Schedule(config, shape)
        refuse_rivals(info, user_schedule, config)
        counter = StepCounter(info, host.accelerator, engine, is_called_once_a_step=host.attempts_left is not None)
        weights, ranks = open_weights(model, info.layers, host.accelerator)
        self._registration = Registration(info.members[0], host, observes=config.observe, release=self._release)

        name = self._registration.name
        folder = host.output_dir if output_dir is None else output_dir
        log = Log(speaks=ranks.index == 0)
        run_file = RunFile(
            name, folder, config, total_steps, log, writes=ranks.index == 0, trainer_log=host.log_history
        )
        self._reporter = Reporter(config, shape, log, run_file, host.publish, host.publish_once)
        steps_early = user_schedule is not None and getattr(engine, "lr_scheduler", None) is user_schedule.scheduler
        rate = LearningRate(
            info.optimizer,
            user_schedule,
            config,
            log.warning_once,
            warmup_steps=warmup_steps,
            total_steps=cap,
            scheduler_steps_early=steps_early,
        )
        if host.resumes_from is None and counter.steps_before == 0:  # or the optimizer's rate may be a climbed one
            rate.refuse_if_above_max_lr()
        self._loading_run = run = Run(
            config,
            shape,
            model=model,
            optimizer=info,
            weights=weights,
            ranks=ranks,
            counter=counter,
            rate=rate,
            requests=EndRequests(config, ranks, log, folder),
            reporter=self._reporter,
            probe=host.make_probe() if probe is None else Probe(probe),
            oversight=host.oversee(None if probe is None else Probe(probe)),
        )
        self._saver = Saver(name)
        self._resumer = Resumer(run, name)
        self._average = AveragedModel(self._resumer.loaded_run, is_kept=config.keep_average)
        self._scheduler_steps_before = 0 if user_schedule is None else user_schedule.steps_taken
        self._has_stepped = False
        self._start(run)
        opening.announce(log, config, run.schedule, host.name_chosen_schedule(scheduler))
        if config.time_limit is not None:
            opening.tell_of_the_time_limit(log, float(config.time_limit))
        opening.warn_of_idle_settings(log, config, run.schedule, self._reporter.drops, total_steps)
        if probe is not None and not run.schedule.search.is_allowed:
            opening.warn_of_an_idle_probe(log)

    @property
    def _run(self) -> Run:
        """Using the run ends any load. What must not end one goes through `_loading_run`."""
        return self._resumer.loaded_run()

    @property
    def history(self) -> list[Record]:
        """One record for each measurement: `step`, `angle`, `lr`, `event` and `reason`."""
        return self._reporter.history

    @property
    def is_finished(self) -> bool:
        """Whether the last step is done: that of the ramp that `finish` or `time_limit` began, or `total_steps`."""
        return self._run.is_finished

    def get_last_lr(self) -> list[float]:
        """Each group's rate for the next optimizer step."""
        return self._run.rate.rates()

    def step(self, loss: torch.Tensor | float | None = None) -> None:
        """Count the optimizer's step, if it took one; measure when that is due; and set the next rate.

        With the step's training `loss`, a spike is seen too. Pass it on all ranks or on none.
        """
        self._refuse_if_closed()
        self._average.refuse_inside("train")
        run = self._run
        self._registration.note_step()
        run.step(self._host.attempts_left, loss)
        if run.steps:
            self._note_a_step(run)
        if run.is_finished and self._host.attempts_left is None:  # a loop may never close, and Trainer has more to log
            run.give_verdict()

    def finish(self, steps: int | None = None) -> None:
        """Average, and ramp the rate to zero over the next `steps`: by default a tenth of those so far.

        One rank's call is enough. Go on calling `step()` until `is_finished`.
        """
        self._refuse_if_closed()
        run = self._run
        run.requests.note_call(run.steps + run.counter.waiting, steps)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """The model holds the running average inside the block. With sharded weights, enter it on all ranks."""
        if not self.config.keep_average:
            raise RuntimeError("AutoDrop: averaged() needs a running average. Set keep_average=True.")
        self._refuse_if_closed()
        with self._average.in_the_model():
            yield

    def log(self, values: Mapping[str, SupportsFloat]) -> None:
        """Keep `loss` and `eval_*` values of the present step for `autodrop plot`. Only the main process's count."""
        self._reporter.run_file.note_values(values)

    def close(self) -> None:
        """End the run: give the verdict, let go of the optimizer, and free all tensors. `history` stays."""
        if self._registration.is_open:
            run = self._loading_run
            self._reporter.sum_up(run.steps, run.schedule)
            run.give_verdict()
            messages.warn_of_constraints(run.log, run.constraints.names(may_sync=True))
            self._release()
            run.ranks.raise_held_error()

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's state, in plain types and CPU tensors."""
        self._average.refuse_inside("save a state to resume from")
        return self._saver.state_dict(self._run)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        self._average.refuse_inside("load a state")
        with self._loading_run.ranks.together():
            saved = from_dict(state_dict)
        self._resumer.resume(saved)

    def save_state(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        """Write the state into a checkpoint's folder, as `accelerator.save_state` does.

        Call it on all ranks. Where each holds the whole model, as under DDP, the main one is enough.
        """
        host = self._host
        self._average.refuse_inside("save a state to resume from")
        self._registration.claim(Path(checkpoint_dir))
        self._saver.save(
            self._run, Path(checkpoint_dir), with_tensors=host.saves_tensors, trainer_step=host.global_step
        )

    def load_state(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        """Read what `save_state` wrote, as `accelerator.load_state` does. Call it on all ranks."""
        self._load(checkpoint_dir, has_its_model=False)

    def __enter__(self) -> "AutoDropController":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self.close() if error_type is None else self._release()

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise TypeError(
            "AutoDrop: a controller cannot be copied or pickled, as it is tied to a live model and optimizer. "
            "Take its state_dict(), and load that into a new controller."
        )

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:  # `sys` may be gone by then
        # A loop that raised never closed its controller. Hooks stay, idle: torch may be walking them right now.
        if hasattr(self, "_loading_run") and not is_finalizing():
            self._loading_run.rate.detach(self._loading_run.schedule.level)

    def _start(self, run: Run) -> None:
        host = self._host
        self._registration.open()
        try:
            run.attach(weakly(self._before_optimizer_step), weakly(run.end_optimizer_step))
            host.connect(Connection(self.save_state, self._load, self._release, self._average, self._resumer))
            if host.resumes_from is None:
                run.restart_measuring(weights_are_final=True)
            else:
                self._resumer.load(Path(host.resumes_from), has_its_model=True, trainer_step=host.global_step)
                self._resumer.loaded_run()
            if host.earlier_attempt is not None:
                run.take_over(host.earlier_attempt)
        except BaseException:
            self._release()
            raise

    def _load(self, checkpoint_dir: str | os.PathLike[str], *, has_its_model: bool) -> None:
        self._average.refuse_inside("load a state")
        with self._loading_run.ranks.together():
            if not Path(checkpoint_dir).is_dir():
                raise FileNotFoundError(f"AutoDrop cannot load {checkpoint_dir}: there is no such folder.")
        self._resumer.load(Path(checkpoint_dir), has_its_model=has_its_model)
        self._registration.note_load(Path(checkpoint_dir))

    def _release(self) -> None:
        if self._registration.is_open:
            self._registration.close()
            self._loading_run.close()
            self._host.disconnect()

    def _refuse_if_closed(self) -> None:
        if not self._registration.is_open:
            raise RuntimeError(
                "AutoDrop: this controller was closed, ended by an error, or replaced by a newer one for its optimizer."
            )

    def _note_a_step(self, run: Run) -> None:
        """By the first step, the user has loaded all that they are going to."""
        if not (self._has_stepped or self._resumer.has_loaded):
            opening.warn_if_in_mid_run(run.log, run.counter.steps_before, self._scheduler_steps_before)
        if not self._has_stepped and run.rate.exceeds_max_lr():
            opening.warn_of_a_capped_rate(run.log, run.rate.peak(), self.config.max_lr)
        self._has_stepped = True

    def _before_optimizer_step(self) -> None:
        if not self._host.is_training():
            self._release()
            return
        self._average.refuse_inside("train")
        self._resumer.check_the_weights()
        run = self._run
        is_first = not (self._has_stepped or self._resumer.has_loaded)
        if run.writes.before_step() and is_first and run.meter.is_started:
            messages.tell_of_a_new_start(run.log)
            run.restart_measuring(weights_are_final=True)
        self._note_a_step(run)
        if run.counter.carried:  # the state was saved between the optimizer's step and ours
            self.step()
        run.begin_optimizer_step()
