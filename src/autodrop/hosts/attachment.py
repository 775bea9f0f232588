"""A run's hold on its optimizer and its host. Both faces go through this, and `step` is the one door into a step."""

import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..averaged_model import AveragedModel
from ..checkpoint.saved import from_dict, to_dict
from ..checkpoint.saving import Saver
from ..patches import weakly
from ..rehearsal.muting import is_rehearsing
from ..reporting import messages, opening
from ..resuming import Resumer
from ..run import Run
from .assembly import Training, assemble, refuse_uneven_data
from .loop import Connection, Host


class Attachment:
    def __init__(self, training: Training, host: Host) -> None:
        self._host = host
        run, self._registration, scheduler = assemble(training, host, release=self.release)
        self.loading_run = run  # for what must not end a load
        name = self._registration.name
        self._saver = Saver(name, run.ranks)
        self._resumer = Resumer(run, name)
        self.average = AveragedModel(self._resumer.loaded_run, is_kept=run.config.keep_average)
        self._scheduler_steps_before = 0 if run.rate.user.scheduler is None else run.rate.user.scheduler.steps_taken
        self._has_stepped = False
        self._start(run)
        opening.announce(run.log, run.reporter.run, host.name_chosen_schedule(scheduler))
        if run.config.time_limit is not None:
            opening.tell_of_the_time_limit(run.log, float(run.config.time_limit))
        opening.warn_of_idle_settings(run.log, run.reporter.run, run.reporter.drops)
        if run.guard.lack_of_room is not None:
            opening.warn_of_no_room_to_recover(run.log, run.guard.lack_of_room)
        if training.probe is not None and run.config.recover is False:
            opening.warn_of_an_idle_probe(run.log)

    @property
    def run(self) -> Run:
        """Using it ends any load."""
        return self._resumer.loaded_run()

    def step(self, loss: object = None) -> None:
        if is_rehearsing():
            return
        self.refuse_unless_free_to("train")
        run = self.run
        self._registration.note_step()
        run.step(self._host.attempts_left, loss)
        if run.steps:
            self._note_a_step(run)
        if run.is_finished and self._host.attempts_left is None:  # a loop may never close, and Trainer has more to log
            run.give_verdict()

    def finish(self, steps: int | None) -> None:
        self.refuse_if_closed()
        run = self.run
        run.requests.note_call(run.steps + run.counter.waiting, steps)

    def state_dict(self) -> dict[str, Any]:
        self.average.refuse_inside("save a state to resume from")
        run = self.run
        return to_dict(run.state(None), run.parts.tensors(run.followed.layout))

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        self.average.refuse_inside("load a state")
        with self.loading_run.ranks.together():
            saved = from_dict(state_dict)
        self._resumer.resume(saved)

    def save(self, checkpoint_dir: str | os.PathLike[str]) -> None:
        if is_rehearsing():
            return
        self.average.refuse_inside("save a state to resume from")
        self._registration.claim(folder := Path(checkpoint_dir))
        run = self.run
        state = run.state(self._host.global_step)
        tensors = run.parts.tensors(run.followed.layout) if self._host.saves_tensors else None
        self._saver.save(folder, state, tensors, is_replicated=run.followed.layout.is_replicated)
        run.reporter.note_save(run.steps, folder)

    def load(self, checkpoint_dir: str | os.PathLike[str], *, has_its_model: bool) -> None:
        self.average.refuse_inside("load a state")
        with self.loading_run.ranks.together():
            if not Path(checkpoint_dir).is_dir():
                raise FileNotFoundError(f"AutoDrop cannot load {checkpoint_dir}: there is no such folder.")
        self._resumer.load(Path(checkpoint_dir), has_its_model=has_its_model)
        self._registration.note_load(Path(checkpoint_dir))

    def close(self) -> None:
        if self._registration.is_open:
            run = self.loading_run
            run.give_verdict()
            self.release()
            run.ranks.raise_held_error()

    def release(self) -> None:
        """Let go without a word, as after an error."""
        if self._registration.is_open:
            self._registration.close()
            self.loading_run.close()
            self._host.disconnect()

    def refuse_if_closed(self) -> None:
        if not self._registration.is_open:
            raise RuntimeError(
                "AutoDrop: this controller was closed, ended by an error, or replaced by a newer one for its optimizer."
            )

    def refuse_unless_free_to(self, action: str) -> None:
        self.refuse_if_closed()
        self.average.refuse_inside(action)

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:  # `sys` may be gone by then
        # A loop that raised never closed its controller. Hooks stay, idle: torch may be walking them right now.
        if hasattr(self, "loading_run") and not is_finalizing():
            self.loading_run.rate.detach(self.loading_run.schedule.dropped_to)

    def _start(self, run: Run) -> None:
        host = self._host
        self._registration.open()
        try:
            run.attach(weakly(self._before_optimizer_step), weakly(run.end_optimizer_step))
            host.connect(Connection(self.step, self.save, self.load, self.release, self.average, self._resumer))
            if host.resumes_from is None:
                run.restart_measuring(weights_are_final=True)
            else:
                self._resumer.load(Path(host.resumes_from), has_its_model=True, trainer_step=host.global_step)
                self._resumer.loaded_run()
            if host.earlier_attempt is not None:
                run.take_over(host.earlier_attempt)
        except BaseException:
            self.release()
            raise

    def _note_a_step(self, run: Run) -> None:
        """By the first step, the user has loaded all that they are going to."""
        if self._has_stepped:
            return
        refuse_uneven_data(run.model, run.ranks)
        if not self._resumer.has_loaded:
            run.rate.refuse_a_later_scheduler()
            self._host.refuse_to_go_on_unrehearsed(run)
            opening.warn_if_in_mid_run(run.log, run.counter.steps_before, self._scheduler_steps_before)
        run.pass_over_the_rehearsal(self._host.why_no_rehearsal)
        if run.rate.exceeds_max_lr():
            opening.warn_of_a_capped_rate(run.log, run.rate.uncapped_peak(), run.config.max_lr)
        self._has_stepped = True

    def _before_optimizer_step(self) -> None:
        if not self._host.is_training():
            self.release()
            return
        self.average.refuse_inside("train")
        self._resumer.check_the_weights()
        run = self.run
        is_first = not (self._has_stepped or self._resumer.has_loaded)
        was_written = run.writes.before_step()
        if was_written and is_first and run.meter.is_started:
            messages.tell_of_a_new_start(run.log)
            run.restart_measuring(weights_are_final=True)
        elif run.guard.recovers and (was_written or not (self._has_stepped or run.guard.copies)):
            run.follow_shapes()
            run.guard.note_new_weights(run.steps)
        self._note_a_step(run)
        if run.counter.carried:  # the state was saved between the optimizer's step and ours
            self.step()
        run.begin_optimizer_step()
