"""The public controller: its arguments, and the order of one step."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, SupportsFloat

import torch
from torch import nn

from .checkpoint.resuming import Checkpoints
from .checkpoint.saved import from_dict, to_dict
from .config import AutoDropConfig, make_config, whole_number
from .hosts.accelerate import AccelerateHost
from .hosts.loop import Host
from .hosts.registry import Registration
from .policies import Decision, Run, make_policy
from .rate.learning_rate import LearningRate
from .rate.optimizer import OptimizerInfo
from .rate.schedule import bare_scheduler, refuse_if_rival
from .rate.step_counter import StepCounter
from .reporting import messages
from .reporting.log import Log
from .reporting.progress import Record
from .reporting.run_file import RunFile
from .run_state import RunState
from .weights import deepspeed_engine, open_weights

if TYPE_CHECKING:
    from accelerate import Accelerator

_IDLE_CALLS_BEFORE_WARNING = 2000


class AutoDropController:
    """Sets the learning rate of your own training loop. Call `step()` where `scheduler.step()` would stand.

    Args:
        model, optimizer: as `accelerator.prepare` returned them, or plain PyTorch ones.
        config: the options; they may also be given, or overridden, as keywords.
        accelerator: lets the controller join `save_state`, `load_state` and the trackers.
        total_steps: optimizer steps in the run, whatever the number of processes; `None` for an open-ended run.
        warmup_steps: steps of linear warm-up from zero. By default the warm-up of `scheduler`, or none.
        steps_per_epoch: optimizer steps in an epoch, the default `interval` of `policy="paper"`.
        scheduler: a scheduler that you go on stepping. One that `accelerator` prepared is found by itself.
        output_dir: where to keep the file that `autodrop plot` and `autodrop show` read while the run goes on.
            By default the accelerator's `project_dir`, or nowhere.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        config: AutoDropConfig | None = None,
        *,
        accelerator: "Accelerator | None" = None,
        total_steps: int | None = None,
        warmup_steps: int | None = None,
        steps_per_epoch: int | None = None,
        scheduler: Any = None,
        output_dir: str | os.PathLike[str] | None = None,
        _host: Host | None = None,
        **options: Any,
    ) -> None:
        self.config = config = make_config(config, options)
        self._host = host = _host or (Host() if accelerator is None else AccelerateHost(accelerator))
        info = OptimizerInfo(optimizer)
        total_steps = whole_number("total_steps", total_steps, minimum=1)
        warmup_steps = whole_number("warmup_steps", warmup_steps, minimum=0)
        shape = Run(total_steps, whole_number("steps_per_epoch", steps_per_epoch, minimum=1), info.momentum)
        make_policy(config, shape)  # refuses bad settings before another controller is replaced

        engine = deepspeed_engine(model, host.accelerator)
        scheduler = scheduler or host.find_scheduler(info.optimizer) or getattr(engine, "lr_scheduler", None)
        if not config.observe:
            info.refuse_if_rival()
            refuse_if_rival(bare_scheduler(scheduler))
        weights, ranks = open_weights(model, info.optimizer, host.accelerator)
        log = Log(speaks=ranks.index == 0)
        self._registration = Registration(info.optimizer, host, observes=config.observe, release=self._release)
        name, folder = self._registration.name, host.output_dir if output_dir is None else output_dir
        run_file = RunFile(
            name, folder, config, total_steps, log, writes=ranks.index == 0, trainer_log=host.log_history
        )
        steps_early = engine is not None and engine.lr_scheduler is bare_scheduler(scheduler)
        lengths = {"warmup_steps": warmup_steps, "total_steps": total_steps}
        rate = LearningRate(
            info.optimizer, scheduler, config, log.warning_once, scheduler_steps_early=steps_early, **lengths
        )
        rate.adopt(0, is_loaded=False)
        counter = StepCounter(info.optimizer, host.accelerator, engine, self._before_optimizer_step)
        self._run = run = RunState(config, shape, weights, ranks, counter, rate, log, run_file)
        self._checkpoints = Checkpoints(run, name)
        self._idle_calls = 0
        self._start()
        messages.announce(log, config, run.policy, rate.state, host.name_chosen_schedule(scheduler))
        messages.warn_of_idle_settings(log, config, run.policy, rate.state, run.progress, total_steps)

    @property
    def history(self) -> list[Record]:
        """One record for each measurement: `step`, `angle`, `lr`, `event` and `reason`."""
        return self._run.progress.history

    def get_last_lr(self) -> list[float]:
        """Each group's rate for the next optimizer step."""
        self._checkpoints.finish_loading()
        return self._run.rate.rates()

    def step(self) -> None:
        """Count the optimizer's step, if it took one; measure when that is due; and set the next rate."""
        if not self._registration.is_open:
            raise RuntimeError("AutoDrop: this controller was closed, or replaced by a newer one for its optimizer.")
        run = self._run
        taken = run.counter.take()
        self._idle_calls = 0 if taken else self._idle_calls + 1
        if self._idle_calls == _IDLE_CALLS_BEFORE_WARNING:
            run.log.warning(f"the optimizer has not stepped in {self._idle_calls} calls. Is it the one that trains?")
        if not taken:
            return
        self._checkpoints.finish_loading()
        run.progress.steps += taken
        run.run_file.note_step()
        run.rate.check_scheduler_moves()
        run.set_rate()
        run.meter.take_in_step()
        if run.progress.steps >= run.progress.due:
            self._take_snapshot()
        run.run_file.refresh()
        messages.warn_at_the_end(run.log, self.config, run.policy, run.progress, run.shape.total_steps)

    def log(self, values: Mapping[str, SupportsFloat]) -> None:
        """Keep `loss` and `eval_*` values of the present step for `autodrop plot`. Only the main process's count."""
        self._run.run_file.note_values(values)

    def close(self) -> None:
        """End the run: warn if no drop came, let go of the optimizer, and free all tensors. `history` stays."""
        if self._registration.is_open:
            messages.warn_if_no_drop(self._run.log, self.config, self._run.progress)
            self._release()
            self._run.ranks.raise_held_error()

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's state, in plain types and CPU tensors."""
        return to_dict(self._checkpoints.describe(), self._run.meter.regions, self._run.meter.tensors())

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        with self._run.ranks.together():
            saved = from_dict(state_dict)
        self._checkpoints.resume(saved)

    def save_state(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        """Write the state into a checkpoint's folder, as `accelerator.save_state` does. Call it on all ranks."""
        host = self._host
        self._checkpoints.save(Path(checkpoint_dir), with_tensors=host.saves_tensors, trainer_step=host.global_step)

    def load_state(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        """Read what `save_state` wrote, as `accelerator.load_state` does. Call it on all ranks."""
        with self._run.ranks.together():
            if not Path(checkpoint_dir).is_dir():
                raise FileNotFoundError(f"AutoDrop cannot load {checkpoint_dir}: there is no such folder.")
        self._checkpoints.load(Path(checkpoint_dir))

    def _start(self) -> None:
        self._run.rate.attach()
        self._host.connect(self.save_state, self.load_state)
        self._registration.open()
        try:
            if self._host.resumes_from is None:
                self._run.restart_measuring(weights_are_final=True)
            else:
                self._checkpoints.load(Path(self._host.resumes_from), trainer_step=self._host.global_step)
                self._checkpoints.finish_loading()
        except BaseException:
            self._release()
            raise

    def _release(self) -> None:
        self._registration.close()
        self._host.disconnect()
        for part in (self._run.run_file, self._run.counter):
            part.close()
        self._run.rate.detach()
        self._run.policy.restart()
        self._run.meter.forget()

    def _before_optimizer_step(self) -> None:
        self._checkpoints.finish_loading()
        self._run.rate.apply()
        self._run.run_file.next_rate = max(self._run.rate.rates())  # a kept schedule may have moved since `step()`

    def _take_snapshot(self) -> None:
        run, step = self._run, self._run.progress.steps
        was_started = run.meter.is_started
        restarts = run.meter.follow_changes() and was_started
        if restarts:
            run.log.info(f"step {step}: the trainable parameters have changed, so measuring restarts.")
            run.policy.restart()
        if restarts or not was_started:
            run.meter.start()
        # Parameters that change at every snapshot must not put the deadline off for ever.
        if was_started and (not restarts or run.policy.averages_at(step)):
            self._measure()
        run.progress.due = step + run.policy.interval

    def _measure(self) -> None:
        run, step = self._run, self._run.progress.steps
        is_unchecked = run.policy.holds_unchecked_average(step)
        measurement = run.meter.measure(
            check_all=is_unchecked or run.policy.averages_at(step), check_average=is_unchecked
        )
        if not measurement.finite:
            run.log.warning_once("not finite", f"step {step}: weights are NaN or infinite; no drop comes of them.")
        rate_before = max(run.rate.rates())
        decision = run.policy.update(step, measurement)
        decision = decision.as_observed() if self.config.observe else decision
        self._act(decision)
        if step == run.rate.state.warmup_steps and not decision.event:
            return  # only the way from the first weights, which has no angle
        rate = max(run.rate.rates())
        if decision.event:
            messages.explain(run.log, self.config, decision, run.policy, step, rate_before, rate)
        record = Record(step=step, angle=measurement.angle, lr=rate, event=decision.event, reason=decision.reason)
        run.progress.history.append(record)
        run.run_file.note_measurement()
        self._host.publish(messages.tracker_values(run.progress, decision), step)

    def _act(self, decision: Decision) -> None:
        run = self._run
        if decision.weight:
            run.meter.add_to_average(decision.weight, decision.share)
        if decision.event == "drop":
            if decision.weight:
                run.meter.jump_to_average()
            run.progress.drops += 1
            run.set_rate()
        if not decision.averaged:
            run.meter.discard_average()
