"""Orders the work of one step."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, SupportsFloat

import torch
from torch import nn

from . import checkpoint, report
from .config import AutoDropConfig, make_config, whole_number
from .journal import Journal
from .learning_rate import LearningRate
from .log import Log
from .neighbours import Seat, weak_hook
from .policies import Decision, Policy, Run, make_policy
from .progress import Progress, Record, describe, resume
from .schedule import bare_optimizer, bare_scheduler, prepared_scheduler, read_momentum, refuse_rivals
from .shards import deepspeed_engine, open_weights
from .step_counter import StepCounter
from .tracker import Tracker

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
        **options: Any,
    ) -> None:
        self.config = make_config(config, options)
        self._run = Run(
            total_steps=whole_number("total_steps", total_steps, minimum=1),
            steps_per_epoch=whole_number("steps_per_epoch", steps_per_epoch, minimum=1),
            momentum=read_momentum(optimizer),
        )
        warmup_steps = whole_number("warmup_steps", warmup_steps, minimum=0)
        self._policy = self._new_policy()
        self._progress = Progress()
        self._accelerator = accelerator
        self._optimizer = bare_optimizer(optimizer)
        self._after_load: Callable[[], None] | None = None
        self._idle_calls = 0

        engine = deepspeed_engine(model, accelerator)
        if scheduler is None and accelerator is not None:
            scheduler = prepared_scheduler(accelerator, self._optimizer)
        if scheduler is None and engine is not None:
            scheduler = engine.lr_scheduler
        if not self.config.observe:
            refuse_rivals(self._optimizer, bare_scheduler(scheduler))
        self._weights, self._ranks = open_weights(model, self._optimizer, accelerator)
        self._log = Log(speaks=self._ranks.index == 0)
        self._seat = Seat(self._optimizer, accelerator, observes=self.config.observe, retire=self._detach)
        if output_dir is None and accelerator is not None:
            output_dir = accelerator.project_dir
        self._journal = Journal(
            self._seat.name, output_dir, self.config, self._run, self._log, writes=self._ranks.index == 0
        )
        self._journal.follow(self._progress, self._policy)
        self._rate = LearningRate(
            self._optimizer,
            scheduler,
            self.config,
            self._log,
            warmup_steps=warmup_steps,
            total_steps=self._run.total_steps,
            scheduler_steps_early=engine is not None and engine.lr_scheduler is bare_scheduler(scheduler),
        )
        self._rate.adopt(0, is_loaded=False)
        self._tracker = self._new_tracker()
        self._counter = StepCounter(self._optimizer, accelerator, engine, self._before_optimizer_step)

        self._rate.attach()
        self._hooks = []
        if accelerator is not None:
            self._hooks = [
                accelerator.register_save_state_pre_hook(weak_hook(self.save_state)),
                accelerator.register_load_state_pre_hook(weak_hook(self._load_ahead_of_model)),
            ]
        self._seat.take()
        self._begin(scheduler)

    @property
    def history(self) -> list[Record]:
        """One record for each measurement: `step`, `angle`, `lr`, `event` and `reason`."""
        return self._progress.history

    def get_last_lr(self) -> list[float]:
        """Each group's rate for the next optimizer step."""
        self._finish_loading()
        return self._rate.rates()

    def step(self) -> None:
        """Count the optimizer's step, if it took one; measure when that is due; and set the next rate."""
        if not self._seat.is_taken:
            raise RuntimeError("AutoDrop: this controller was closed, or replaced by a newer one for its optimizer.")
        taken = self._counter.take()
        self._idle_calls = 0 if taken else self._idle_calls + 1
        if self._idle_calls == _IDLE_CALLS_BEFORE_WARNING:
            self._log.warning(f"the optimizer has not stepped in {self._idle_calls} calls. Is it the one that trains?")
        if not taken:
            return
        self._finish_loading()
        progress, total = self._progress, self._run.total_steps
        progress.steps += taken
        self._journal.note_step()
        self._rate.check_scheduler_moves()
        self._set_rate()
        self._tracker.take_in_step()
        if progress.steps >= progress.due:
            self._take_snapshot()
        self._journal.refresh()
        if total is not None and progress.steps >= total:
            report.warn_if_no_drop(self._log, self.config, progress)
            if progress.steps > total and self._policy.state.ramp_start is not None and not self.config.observe:
                self._log.warning_once("overrun", f"training goes on past total_steps={total}, where the ramp ended.")

    def log(self, values: Mapping[str, SupportsFloat]) -> None:
        """Keep `loss` and `eval_*` values of the present step for `autodrop plot`. Only the main process's count."""
        self._journal.note_values(values)

    def close(self) -> None:
        """End the run: warn if no drop came, let go of the optimizer, and free all tensors. `history` stays."""
        if self._seat.is_taken:
            report.warn_if_no_drop(self._log, self.config, self._progress)
            self._detach()
            self._ranks.raise_held_error()

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's state, in plain types and CPU tensors."""
        return checkpoint.to_dict(self._describe(), self._tracker.regions, self._tracker.tensors())

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        with self._ranks.together():
            saved = checkpoint.from_dict(state_dict)
        self._resume(saved)

    def save_state(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        """Write the state into a checkpoint's folder, as `accelerator.save_state` does. Call it on all ranks."""
        self._save(checkpoint_dir, with_tensors=True)

    def load_state(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        """Read what `save_state` wrote, as `accelerator.load_state` does. Call it on all ranks."""
        with self._ranks.together():
            if not Path(checkpoint_dir).is_dir():
                raise FileNotFoundError(f"AutoDrop cannot load {checkpoint_dir}: there is no such folder.")
        self._load_ahead_of_model(checkpoint_dir)

    # One step

    def _before_optimizer_step(self) -> None:
        self._finish_loading()
        self._rate.apply()
        self._journal.next_rate = max(self._rate.rates())  # a kept schedule may have moved since `step()`

    def _set_rate(self) -> None:
        steps = self._progress.steps
        self._rate.set(steps, self._policy.scale(steps), self._policy.settings.min_lr)
        self._journal.next_rate = max(self._rate.rates())

    def _take_snapshot(self) -> None:
        progress = self._progress
        was_started = self._tracker.is_started
        restarts = self._tracker.follow_changes() and was_started
        if restarts:
            self._log.info(f"step {progress.steps}: the trainable parameters have changed, so measuring restarts.")
            self._policy.restart()
        if self._tracker.is_started:
            self._measure()
        else:
            self._tracker.start()
            # Parameters that change at every snapshot must not put the deadline off for ever.
            if restarts and self._policy.averages_at(progress.steps):
                self._measure()
        progress.due = progress.steps + self._policy.interval

    def _measure(self) -> None:
        progress, policy, step = self._progress, self._policy, self._progress.steps
        # The opening's snapshot is taken on the word of a sample, so it is checked here, before it can be used.
        holds_unchecked = bool(policy.state.averaged) and not policy.averages_at(step)
        measurement = self._tracker.measure(
            check_all=holds_unchecked or policy.averages_at(step), check_average=holds_unchecked
        )
        if not measurement.finite:
            self._log.warning_once("not finite", f"step {step}: weights are NaN or infinite; no drop comes of them.")
        rate_before = max(self._rate.rates())
        decision = policy.update(step, measurement)
        if self.config.observe:
            decision = self._observe(decision)
        else:
            self._act(decision)
        if step == self._rate.state.warmup_steps and not decision.event:
            return  # only the way from the first weights, which has no angle
        rate = max(self._rate.rates())
        if decision.event and not self.config.observe:
            report.explain(self._log, decision, policy, step, rate_before, rate)
        progress.history.append(
            Record(step=step, angle=measurement.angle, lr=rate, event=decision.event, reason=decision.reason)
        )
        self._journal.note_measurement()
        self._publish(report.tracker_values(progress, policy, self.config))

    def _act(self, decision: Decision) -> None:
        if decision.weight:
            self._tracker.add_to_average(decision.weight, decision.share)
        if decision.event == "drop":
            if decision.weight:
                self._tracker.jump_to_average()
            self._progress.drops += 1
            self._set_rate()
        if not self._policy.state.averaged:
            self._tracker.discard_average()

    def _observe(self, decision: Decision) -> Decision:
        if decision.event != "saturated" and not decision.is_sudden:
            return Decision()
        self._log.info(f"step {self._progress.steps}: {decision.reason}. Observing only: nothing changes.")
        return Decision("saturated", decision.reason)

    def _publish(self, values: dict[str, float]) -> None:
        if self._accelerator is not None and self._accelerator.trackers:
            self._accelerator.log(values, step=self._progress.steps)

    # Start and end

    def _new_policy(self) -> Policy:
        return make_policy(self.config, self._run)

    def _new_tracker(self) -> Tracker:
        return Tracker(self._weights, self._ranks, self._policy.probe, offload=self.config.offload)

    def _begin(self, scheduler: Any) -> None:
        self._restart_measuring(weights_are_final=True)
        self._announce(None if scheduler is None else f"your {type(bare_scheduler(scheduler)).__name__}")

    def _announce(self, schedule: str | None) -> None:
        rate = self._rate.state
        report.announce(self._log, self.config, self._policy, rate, schedule)
        report.warn_of_idle_settings(self._log, self.config, self._policy, rate, self._progress, self._run.total_steps)

    def _restart_measuring(self, *, weights_are_final: bool) -> None:
        progress = self._progress
        self._policy.restart()
        self._tracker = self._new_tracker()
        progress.due = max(self._rate.state.warmup_steps, progress.steps + (not weights_are_final))
        self._set_rate()
        notes_first_weights = weights_are_final and not progress.steps and self._policy.begin(progress.due)
        if progress.due == progress.steps:
            self._take_snapshot()
        elif notes_first_weights:
            self._tracker.start()

    def _detach(self) -> None:
        self._seat.leave()
        self._journal.close()
        self._counter.close()
        self._rate.detach()
        for hook in self._hooks:
            hook.remove()
        self._policy.restart()
        self._tracker.forget()

    # Checkpoints

    def _describe(self) -> dict[str, Any]:
        self._finish_loading()
        self._rate.rates()  # takes in groups that were added since the last step
        return describe(self.config, self._progress, self._policy, self._rate.state, self._tracker, self._weights)

    def _save(self, checkpoint_dir: str | os.PathLike[str], *, with_tensors: bool, **extra: Any) -> None:
        tensors = self._tracker.tensors() if with_tensors else None
        folder = Path(checkpoint_dir, self._seat.name)
        checkpoint.write_folder(folder, {**self._describe(), **extra}, self._tracker.regions, tensors, self._ranks)
        self._journal.save(Path(checkpoint_dir))

    def _read(self, checkpoint_dir: str | os.PathLike[str]) -> checkpoint.Saved | None:
        return checkpoint.read_folder(Path(checkpoint_dir, self._seat.name), self._ranks)

    def _load_ahead_of_model(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        saved = self._read(checkpoint_dir)
        if saved is not None:
            self._resume(saved)
            self._journal.load(Path(checkpoint_dir))
            return
        self._counter.reset()
        self._once_loaded(lambda: self._start_afresh(checkpoint_dir, self._counter.steps_in_optimizer_state()))

    def _start_afresh(self, checkpoint_dir: str | os.PathLike[str], steps: int) -> None:
        self._log.warning(f"{checkpoint_dir} holds no AutoDrop state, so measuring starts afresh, from step {steps}.")
        self._policy, self._progress = self._new_policy(), Progress(steps=steps)
        self._journal.follow(self._progress, self._policy)
        self._adopt_and_restart()

    def _resume(self, saved: checkpoint.Saved) -> None:
        policy = self._new_policy()
        resumed = resume(saved, self.config, policy, self._weights, self._ranks)
        groups = len(self._optimizer.param_groups)
        if resumed.rate is not None and len(resumed.rate.peaks) > groups:
            cause = f"it has {len(resumed.rate.peaks)} parameter groups, and the optimizer has {groups}"
            raise checkpoint.StateError(saved.source, cause)

        self._policy, self._progress, self._after_load = policy, resumed.progress, None
        self._journal.follow(self._progress, policy)
        self._counter.reset()
        if resumed.rate is not None:
            self._rate.state = resumed.rate
        self._rate.expect_outside_change()
        if resumed.tracker is not None:
            self._tracker = resumed.tracker
            self._set_rate()
        else:
            self._log.warning(
                f"{saved.source} cannot be continued exactly: {resumed.why_not_exact}. "
                "The drops so far are kept, and measuring restarts."
            )
            if resumed.rate is None:
                self._once_loaded(self._adopt_and_restart)
            else:
                self._restart_measuring(weights_are_final=False)
        self._rate.expect_outside_change()  # the optimizer's own state may be loaded after this

    def _adopt_and_restart(self) -> None:
        self._rate.adopt(self._progress.steps, is_loaded=True)
        self._restart_measuring(weights_are_final=True)

    def _once_loaded(self, action: Callable[[], None]) -> None:
        """Accelerate calls its hooks before it loads the model and optimizer, except under DeepSpeed."""
        self._after_load = action
        if not self._counter.is_hooked:
            self._finish_loading()

    def _finish_loading(self) -> None:
        action, self._after_load = self._after_load, None
        if action is not None:
            action()
