"""The public controller: its arguments, and the order of one step."""

import os
import sys
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, SupportsFloat

import torch
from torch import nn

from .averaged_model import AveragedModel
from .averaging.batch_statistics import BatchStatistics
from .checkpoint.resuming import Resumer
from .checkpoint.saved import from_dict
from .checkpoint.saving import Saver
from .config import AutoDropConfig, make_config, whole_number
from .ending.finisher import Finisher
from .hosts.accelerate import AccelerateHost
from .hosts.loop import Host
from .hosts.registry import Registration
from .rate.learning_rate import LearningRate, refuse_rivals
from .rate.optimizer import OptimizerInfo
from .rate.scheduler import SchedulerInfo
from .rate.step_counter import StepCounter
from .reporting import messages
from .reporting.log import Log
from .reporting.progress import Record
from .reporting.run_file import RunFile
from .run_state import RunState
from .schedule import RunShape, make_policy
from .snapshot import take_snapshot
from .weights import deepspeed_engine, open_weights

if TYPE_CHECKING:
    from accelerate import Accelerator

_IDLE_CALLS_BEFORE_WARNING = 2000
_UNSEEN_STEPS_BEFORE_WARNING = 10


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
        cap = whole_number("total_steps", total_steps, minimum=1)
        total_steps = None if config.open_ended else cap
        warmup_steps = whole_number("warmup_steps", warmup_steps, minimum=0)
        shape = RunShape(total_steps, whole_number("steps_per_epoch", steps_per_epoch, minimum=1), info.momentum)
        engine = deepspeed_engine(model, host.accelerator)
        scheduler = scheduler or host.find_scheduler(info.optimizer) or getattr(engine, "lr_scheduler", None)
        schedule = None if scheduler is None else SchedulerInfo(scheduler, info.optimizer)

        # All that can be refused is refused before another controller is replaced.
        make_policy(config, shape)
        refuse_rivals(info, schedule, config)
        counter = StepCounter(info, host.accelerator, engine)
        weights, ranks = open_weights(model, info.layers, host.accelerator)
        self._registration = Registration(info.optimizer, host, observes=config.observe, release=self._release)

        log, is_main = Log(speaks=ranks.index == 0), ranks.index == 0
        name, folder = self._registration.name, host.output_dir if output_dir is None else output_dir
        run_file = RunFile(name, folder, config, total_steps, log, writes=is_main, trainer_log=host.log_history)
        steps_early = engine is not None and schedule is not None and engine.lr_scheduler is schedule.scheduler
        lengths = {"warmup_steps": warmup_steps, "total_steps": cap}
        rate = LearningRate(
            info.optimizer, schedule, config, log.warning_once, scheduler_steps_early=steps_early, **lengths
        )
        statistics = BatchStatistics(model, ranks)
        self._run = run = RunState(config, shape, cap, weights, ranks, counter, rate, log, run_file, statistics)
        self._saver, self._resumer = Saver(run, name), Resumer(run, name)
        self._average, self._finisher = AveragedModel(run), Finisher(run, name, folder)
        self._scheduler_steps_before = 0 if schedule is None else schedule.steps_taken
        self._idle_calls = 0
        self._start()
        messages.announce(log, config, run.policy, rate.state, host.name_chosen_schedule(scheduler))
        messages.warn_of_idle_settings(log, config, run.policy, rate.state, run.progress, total_steps)

    @property
    def history(self) -> list[Record]:
        """One record for each measurement: `step`, `angle`, `lr`, `event` and `reason`."""
        return self._run.progress.history

    @property
    def is_finished(self) -> bool:
        """Whether the last step is done: that of the ramp that `finish` or `time_limit` began, or `total_steps`."""
        self._resumer.finish_loading()
        return self._run.is_finished

    def get_last_lr(self) -> list[float]:
        """Each group's rate for the next optimizer step."""
        self._resumer.finish_loading()
        return self._run.rate.rates()

    def step(self) -> None:
        """Count the optimizer's step, if it took one; measure when that is due; and set the next rate."""
        self._refuse_if_closed()
        self._average.refuse_inside("train")
        run = self._run
        taken = run.counter.take()
        self._idle_calls = 0 if taken else self._idle_calls + 1
        if self._idle_calls == _IDLE_CALLS_BEFORE_WARNING:
            run.log.warning(f"the optimizer has not stepped in {self._idle_calls} calls. Is it the one that trains?")
        if not taken:
            return
        self._begin()
        if run.counter.was_captured:
            run.rate.refuse_if_frozen_in_a_graph()
        run.progress.steps += taken
        run.run_file.note_step()
        run.writes.count_step()
        if run.rate.note_step(run.progress.steps):  # the warm-up goes on
            run.restart_measuring(weights_are_final=False)
        self._finisher.step()
        run.set_rate()
        if run.policy.sampling.takes_means:
            run.add_step_to_the_mean()
        if run.progress.steps >= run.progress.due and (decision := take_snapshot(run)) is not None:
            self._host.publish(messages.tracker_values(run.progress, decision), run.progress.steps)
        self._average.update()
        if run.is_finished and run.policy.requested_end is not None:
            self._host.end_run()
        run.run_file.refresh()
        messages.warn_at_the_end(run.log, self.config, run.policy, run.progress, run.last_step)

    def finish(self, steps: int | None = None) -> None:
        """Average, and ramp the rate to zero over the next `steps`: by default a tenth of those so far.

        One rank's call is enough. Go on calling `step()` until `is_finished`.
        """
        self._refuse_if_closed()
        self._resumer.finish_loading()
        self._finisher.request(steps)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """The model holds the running average inside the block. With sharded weights, enter it on all ranks."""
        if not self.config.keep_average:
            raise RuntimeError("AutoDrop: averaged() needs a running average. Set keep_average=True.")
        self._refuse_if_closed()
        self._resumer.finish_loading()
        with self._average.in_the_model():
            yield

    def log(self, values: Mapping[str, SupportsFloat]) -> None:
        """Keep `loss` and `eval_*` values of the present step for `autodrop plot`. Only the main process's count."""
        self._run.run_file.note_values(values)

    def close(self) -> None:
        """End the run: warn if no drop came, let go of the optimizer, and free all tensors. `history` stays."""
        if self._registration.is_open:
            messages.warn_if_no_drop(self._run.log, self.config, self._run.progress)
            messages.give_advice(self._run.log, self._run.policy)
            self._release()
            self._run.ranks.raise_held_error()

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's state, in plain types and CPU tensors."""
        self._average.refuse_inside("save a state to resume from")
        self._resumer.finish_loading()
        return self._saver.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        self._average.refuse_inside("load a state")
        with self._run.ranks.together():
            saved = from_dict(state_dict)
        self._resumer.resume(saved)

    def save_state(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        """Write the state into a checkpoint's folder, as `accelerator.save_state` does.

        Call it on all ranks. Where each holds the whole model, as under DDP, the main one is enough.
        """
        host = self._host
        self._average.refuse_inside("save a state to resume from")
        self._resumer.finish_loading()
        self._saver.save(Path(checkpoint_dir), with_tensors=host.saves_tensors, trainer_step=host.global_step)

    def load_state(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        """Read what `save_state` wrote, as `accelerator.load_state` does. Call it on all ranks."""
        self._average.refuse_inside("load a state")
        with self._run.ranks.together():
            if not Path(checkpoint_dir).is_dir():
                raise FileNotFoundError(f"AutoDrop cannot load {checkpoint_dir}: there is no such folder.")
        self._resumer.load(Path(checkpoint_dir))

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
        if hasattr(self, "_run") and not is_finalizing():
            self._run.rate.detach(self._run.policy.state.level)

    def _start(self) -> None:
        run, host = self._run, self._host
        self._registration.open()
        try:
            run.rate.attach()
            run.counter.attach(_weakly(self._before_optimizer_step), _weakly(self._after_optimizer_step))
            host.connect(self.save_state, self.load_state, self._release)
            host.show_average(self._average, self._resumer.load_running_average)
            if host.resumes_from is None:
                run.restart_measuring(weights_are_final=True)
            else:
                self._resumer.load(Path(host.resumes_from), trainer_step=host.global_step)
                self._resumer.finish_loading()
        except BaseException:
            self._release()
            raise

    def _release(self) -> None:
        if not self._registration.is_open:
            return
        run = self._run
        self._registration.close()
        run.counter.close()
        run.rate.detach(run.policy.state.level)
        run.run_file.close()
        self._host.disconnect()
        self._finisher.close()
        run.policy.restart()
        run.meter.forget_running_average()
        run.meter.forget()

    def _refuse_if_closed(self) -> None:
        if not self._registration.is_open:
            raise RuntimeError(
                "AutoDrop: this controller was closed, ended by an error, or replaced by a newer one for its optimizer."
            )

    def _begin(self) -> None:
        """By the first step, the user has loaded all that they are going to."""
        self._resumer.finish_loading()
        if not self._run.has_begun:
            self._run.has_begun = True
            messages.warn_if_in_mid_run(self._run.log, self._run.counter.steps_before, self._scheduler_steps_before)

    def _before_optimizer_step(self) -> None:
        run = self._run
        if not self._host.is_training():
            self._release()
            return
        self._average.refuse_inside("train")
        if run.writes.before_step() and not run.has_begun and run.meter.is_started:
            run.log.info("the weights were overwritten ahead of the first step, so measuring restarts from them.")
            run.restart_measuring(weights_are_final=True)
        self._begin()
        if run.counter.carried:  # the state was saved between the optimizer's step and ours
            self.step()
        elif run.counter.waiting == _UNSEEN_STEPS_BEFORE_WARNING:
            run.log.warning_once(
                "unseen steps",
                f"the optimizer has taken {run.counter.waiting} steps with no call of the controller's step(), and "
                f"the rate stands at {max(run.rate.rates()):.3g}. Call step() after each one, or close() to let go.",
            )
        run.rate.begin_step()
        run.run_file.next_rate = max(run.rate.rates())  # a kept schedule may have moved since `step()`

    def _after_optimizer_step(self) -> None:
        self._run.writes.after_step()


def _weakly(method: Callable[[], None]) -> Callable[[], None]:
    """The optimizer must not keep a controller that its user has dropped."""
    reference = weakref.WeakMethod(method)
    return lambda: bound() if (bound := reference()) is not None else None
