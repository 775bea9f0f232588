"""Gives each part of a run its saved state, also where the run has changed."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .checkpoint import fingerprint
from .checkpoint.folder import read_folder
from .checkpoint.saved import Saved, StateError, blaming
from .checkpoint.schema import RunState
from .checkpoint.vectors import SavedVectors
from .rate.optimizer import ROUNDING
from .reporting import messages
from .run import Run
from .weights.followed import Layout


class Resumer:
    """A load ends only when the run is next used: the model and the optimizer may be loaded after AutoDrop's state."""

    def __init__(self, run: Run, folder_name: str) -> None:
        self._run = run
        self._folder_name = folder_name
        self._after_load: Callable[[], None] | None = None
        self._unchecked: tuple[str, fingerprint.Fingerprint] | None = None
        self.has_loaded = False

    def loaded_run(self) -> Run:
        action, self._after_load = self._after_load, None
        if action is not None:
            action()
        return self._run

    def load(self, checkpoint_dir: Path, *, has_its_model: bool, trainer_step: int | None = None) -> None:
        """With `has_its_model`, the host has loaded the model from the same folder."""
        run = self._run
        saved = read_folder(checkpoint_dir / self._folder_name, run.ranks)
        if saved is not None:
            _refuse_another_step(saved, trainer_step)
        if saved is None or (has_its_model and self._is_of_other_weights(saved)):
            self._unchecked = None
            run.averages.forget_running()
            run.writes.forget()
            run.requests.load({"request": None})
            self._once_loaded(partial(self._start_afresh, checkpoint_dir, trainer_step))
            return
        self.resume(saved)
        run.reporter.note_load(run.steps, checkpoint_dir)
        self._unchecked = (
            None if has_its_model or saved.state["vectors"].get("best") else (saved.source, saved.fingerprint)
        )

    def check_the_weights(self) -> None:
        """All ranks call this at a step. A model that was loaded by hand may be another on purpose."""
        unchecked, self._unchecked = self._unchecked, None
        if unchecked is not None:
            run = self._run
            if mismatch := fingerprint.compare(unchecked[1], run.followed.layout.shards, run.ranks):
                messages.warn_of_other_weights(run.log, unchecked[0], mismatch.names, is_passed_over=False)

    def resume(self, saved: Saved) -> None:
        """All ranks call this together. Nothing is changed until all of `saved` has been checked."""
        run = self._run
        state = saved.state
        with run.ranks.together(), blaming(saved.source):
            schedule = run.schedule.resumed(state)
            layout = self._layout_for(saved)
            if len(state["rate"]["peaks"]) > (groups := len(run.rate.rates())):
                cause = f"it has {len(state['rate']['peaks'])} parameter groups, and the optimizer {groups}"
                raise StateError(saved.source, cause)
            why_no_rate = self._why_no_rate(saved)
            why_not_exact = why_no_rate or self._changed_settings(state)
        ramp = state["schedule"]["ramp"]
        goes_on = ramp is not None and ramp["request"] is not None and schedule.requested_ramp is None
        kinds = run.parts.wanted(state, layout, has_its_plan=not (why_not_exact or goes_on))
        vectors = SavedVectors.open(saved, layout.regions, kinds, run.ranks)
        if vectors is None and saved.parts_for is not None:
            why_not_exact = why_not_exact or "the weights are sharded differently now"

        self._after_load = self._unchecked = None
        self._make_room(None if vectors is None else layout)
        run.parts.load(state, but=["rate"] if why_no_rate else [])
        if vectors is not None:
            self._load_vectors(vectors)
        lacks_average = run.config.keep_average and run.steps > 0 and not run.averages.running
        messages.tell_of_the_resume(
            run.log, saved.source, run.steps, why_not_exact, goes_on=goes_on, lacks_average=lacks_average
        )
        if run.has_ended_on_request:
            messages.warn_of_an_ended_run(run.log, run.steps)
        if not (why_not_exact or goes_on):
            run.set_rate()
        elif not why_no_rate:
            run.restart_measuring(weights_are_final=False)
            run.rate.expect_outside_change()  # the optimizer's own state may be loaded after this
        run.go_on_from_the_best_weights()
        self._once_loaded(partial(self._end_the_load, adopts_the_rate=bool(why_no_rate)))

    def load_running_average(self, checkpoint_dir: Path) -> None:
        """At the end of a run: the average that an evaluation at that checkpoint saw, if any."""
        run = self._run
        saved = read_folder(checkpoint_dir / self._folder_name, run.ranks)
        if saved is None and run.config.keep_average:
            raise StateError(checkpoint_dir / self._folder_name, "the folder is missing")
        if saved is None or saved.parts_for is None:  # with `save_only_model`, the model's own files hold it
            return
        with run.ranks.together(), blaming(saved.source):
            layout = self._layout_for(saved)
        if not saved.state["vectors"]["running"] or any(run.ranks.gather(saved.state["written"])):
            return
        mismatch = fingerprint.compare(saved.fingerprint, layout.shards, run.ranks)
        if mismatch and mismatch.is_of_most:
            raise StateError(saved.source, "it belongs to other weights, as those of an earlier run")
        if (vectors := SavedVectors.open(saved, layout.regions, {"running": layout.everything}, run.ranks)) is None:
            raise StateError(saved.source, "its running average is sharded differently")
        self._make_room(layout)
        run.averages.load(saved.state)
        self._load_vectors(vectors)
        run.writes.load(saved.state)

    def _is_of_other_weights(self, saved: Saved) -> bool:
        run = self._run
        with run.ranks.together(), blaming(saved.source):
            layout = self._layout_for(saved)
        mismatch = fingerprint.compare(saved.fingerprint, layout.shards, run.ranks)
        if mismatch is not None:
            messages.warn_of_other_weights(run.log, saved.source, mismatch.names, is_passed_over=mismatch.is_of_most)
        return mismatch is not None and mismatch.is_of_most

    def _make_room(self, layout: Layout | None) -> None:
        """First, so that a resume needs no more memory than the run did."""
        self._run.parts.forget_vectors()
        if layout is not None:
            self._run.follow_layout(layout)

    def _load_vectors(self, vectors: SavedVectors) -> None:
        with self._run.ranks.together():
            self._run.parts.load_vectors(vectors)

    def _once_loaded(self, action: Callable[[], None]) -> None:
        """With no hook on the optimizer, as under DeepSpeed, nothing would end the load ahead of the next step."""
        self._after_load = action
        self.has_loaded = True
        if not self._run.counter.is_hooked:
            self.loaded_run()

    def _start_afresh(self, checkpoint_dir: Path, trainer_step: int | None) -> None:
        run = self._run
        step = (run.counter.steps_in_optimizer_state() or 0) if trainer_step is None else trainer_step
        run.start_over(step, run.rate.adopt(step, is_loaded=True))
        run.rehearsal.load({"choice": None, "may_rehearse": False})
        run.restart_measuring(weights_are_final=True)
        self._keep_the_loaded_weights()
        messages.warn_of_missing_state(run.log, checkpoint_dir, run.steps, run.rate.largest())

    def _end_the_load(self, *, adopts_the_rate: bool) -> None:
        run = self._run
        choice = run.rehearsal.choice
        if adopts_the_rate:
            run.rate.adopt(run.steps, is_loaded=True)
            if choice is not None and math.isclose(run.rate.uncapped_peak(), choice["given"], rel_tol=ROUNDING):
                run.rate.change_peak(choice["rate"])
        else:
            run.rate.follow_other_learning_rate(rejected=None if choice is None else choice["given"])
        if run.best:
            run.go_on_from_the_best_weights()  # again, as the model may have been loaded since
            run.best.forget()
            run.guard.begin(run.steps)
            messages.tell_of_the_best_weights(run.log, run.steps)
            run.restart_measuring(weights_are_final=True)
        elif adopts_the_rate:
            run.restart_measuring(weights_are_final=True)
        self._keep_the_loaded_weights()

    def _keep_the_loaded_weights(self) -> None:
        """A hook does that ahead of the first step, by when the model is sure to be loaded."""
        run = self._run
        if not (run.counter.is_hooked or run.guard.copies):
            run.guard.note_new_weights(run.steps)

    def _layout_for(self, saved: Saved) -> Layout:
        run = self._run
        layout = run.followed.layout_for(saved.state["parameters"].keys())
        trainable = layout.shards if layout is run.followed.layout else run.weights.shards()
        saved.check_model(layout.regions, [shard.name for shard in trainable])
        return layout

    def _why_no_rate(self, saved: Saved) -> str | None:
        """Why the rates must be taken anew from the optimizer, if they must."""
        if saved.state["config"]["observe"] and not self._run.config.observe:
            return "it was saved with observe=True"
        return "it was saved without tensors (save_only_model)" if saved.parts_for is None else None

    def _changed_settings(self, state: RunState) -> str | None:
        options = ("policy", "keep_schedule", "observe", "max_lr")
        before = {**state["plan"], **{name: state["config"][name] for name in options}}
        now = {**self._run.schedule.plan.saved(), **{name: getattr(self._run.config, name) for name in options}}
        changes = [f"{key} from {before[key]!r} to {new!r}" for key, new in now.items() if before.get(key, new) != new]
        return f"the settings have changed ({', '.join(changes)})" if changes else None


def _refuse_another_step(saved: Saved, trainer_step: int | None) -> None:
    saved_step = saved.state["trainer_step"]
    if None not in (trainer_step, saved_step) and saved_step != trainer_step:
        raise StateError(saved.source, f"it is from step {saved_step}, and its checkpoint from {trainer_step}")
