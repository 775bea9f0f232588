"""Gives each part of a run its saved state, also where the run has changed."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from .checkpoint import fingerprint
from .checkpoint.folder import read_folder
from .checkpoint.saved import Saved, StateError, blaming
from .checkpoint.schema import RunState
from .checkpoint.vectors import SavedVectors
from .reporting import messages
from .run import Run
from .schedule import Request, Schedule
from .weights.coordinates import Coordinates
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
            run.searcher.forget()
            run.writes.forget()
            run.requests.load(None)
            self._once_loaded(partial(self._start_afresh, checkpoint_dir, trainer_step))
            return
        self.resume(saved)
        run.reporter.note_load(checkpoint_dir)
        self._unchecked = None if has_its_model else (saved.source, saved.fingerprint)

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
            schedule = self._schedule_from(state)
            layout = self._layout_for(saved)
            if len(state["rate"]["peaks"]) > (groups := len(run.rate.rates())):
                cause = f"it has {len(state['rate']['peaks'])} parameter groups, and the optimizer {groups}"
                raise StateError(saved.source, cause)
            why_no_rate = self._why_no_rate(saved)
            why_not_exact = why_no_rate or self._changed_settings(state, schedule)
        goes_on = state["ending"] is not None and schedule.requested_end is None  # after the ramp of a request
        kinds: dict[str, Coordinates] = {}
        if not (why_not_exact or goes_on):
            kinds |= {"trajectory": run.meter.coordinates_in(layout), "average": layout.everything}
        if run.config.keep_average and state["vectors"]["running"]:
            kinds["running"] = layout.everything
        if schedule.search.is_on:
            kinds |= {"rung": layout.everything, "best": layout.everything}
        if run.config.recover and state["vectors"]["good"]:
            kinds["good"] = layout.everything
        vectors = SavedVectors.open(saved, layout.regions, kinds, run.ranks)
        if vectors is None and saved.parts_for is not None:
            why_not_exact = why_not_exact or "the weights are sharded differently now"

        self._after_load = self._unchecked = None
        self._load_parts(state, schedule)
        self._load_vectors(vectors, layout)
        if not why_no_rate:
            run.rate.load(state["rate"], run.steps)
        lacks_average = (
            run.config.keep_average and run.steps > 0 and not (run.averages.running or schedule.search.is_on)
        )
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
        self._once_loaded(self._adopt_the_rate if why_no_rate else run.rate.follow_other_learning_rate)

    def load_running_average(self, checkpoint_dir: Path) -> None:
        """At the end of a run: the average that an evaluation at that checkpoint saw, if any."""
        run = self._run
        saved = read_folder(checkpoint_dir / self._folder_name, run.ranks)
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
        self._load_vectors(vectors, layout)
        run.writes.load(saved.state)

    def _is_of_other_weights(self, saved: Saved) -> bool:
        run = self._run
        with run.ranks.together(), blaming(saved.source):
            layout = self._layout_for(saved)
        mismatch = fingerprint.compare(saved.fingerprint, layout.shards, run.ranks)
        if mismatch is not None:
            messages.warn_of_other_weights(run.log, saved.source, mismatch.names, is_passed_over=mismatch.is_of_most)
        return mismatch is not None and mismatch.is_of_most

    def _load_parts(self, state: RunState, schedule: Schedule) -> None:
        run = self._run
        run.counter.load(state)
        run.guard.load(state["guard"])
        run.follow_schedule(schedule)
        run.reporter.load(state, run.steps, schedule)
        run.writes.load(state)
        run.requests.load(None if state["request"] is None else Request.from_state(state["request"]))

    def _load_vectors(self, vectors: SavedVectors | None, layout: Layout) -> None:
        run = self._run
        run.meter.forget()  # first, so that a resume needs no more memory than the run did
        run.averages.forget()
        run.searcher.forget()
        if vectors is not None:
            run.follow_layout(layout)
            state = vectors.saved.state
            with run.ranks.together():
                run.meter.load(state, vectors.read("trajectory"))
                statistics = vectors.statistics
                run.averages.load(state, vectors.read("average"), vectors.read("running"), statistics.get("running"))
                run.searcher.load(state, vectors.read("rung"), vectors.read("best"), statistics.get("best"))
                run.guard.good.load(vectors.read("good"), statistics.get("good"))

    def _once_loaded(self, action: Callable[[], None]) -> None:
        """With no hook on the optimizer, as under DeepSpeed, nothing would end the load ahead of the next step."""
        self._after_load = action
        self.has_loaded = True
        if not self._run.counter.is_hooked:
            self.loaded_run()

    def _start_afresh(self, checkpoint_dir: Path, trainer_step: int | None) -> None:
        run = self._run
        run.start_over((run.counter.steps_in_optimizer_state() or 0) if trainer_step is None else trainer_step)
        run.schedule.go_on_at(run.rate.adopt(run.steps, is_loaded=True))
        run.restart_measuring(weights_are_final=True)
        messages.warn_of_missing_state(run.log, checkpoint_dir, run.steps, run.rate.largest())

    def _adopt_the_rate(self) -> None:
        self._run.rate.adopt(self._run.steps, is_loaded=True)
        self._run.restart_measuring(weights_are_final=True)

    def _layout_for(self, saved: Saved) -> Layout:
        run = self._run
        layout = run.followed.layout_for(saved.state["parameters"].keys())
        trainable = layout.shards if layout is run.followed.layout else run.weights.shards()
        saved.check_model(layout.regions, [shard.name for shard in trainable])
        return layout

    def _schedule_from(self, state: RunState) -> Schedule:
        """A ramp that was asked for is completed. After one, the run goes on only if it was given another length."""
        run = self._run
        steps = state["steps"]
        ending = state["ending"]
        schedule = Schedule(run.config, run.shape)
        if state["config"]["observe"] and not run.config.observe:
            return schedule  # its drops never happened
        asks_for_more = run.shape.cap != state["cap"] and (run.shape.cap is None or run.shape.cap > steps)
        schedule.load(state, state["config"]["policy"], is_past_its_ramp=asks_for_more and _is_past_its_ramp(state))
        if ending is not None and (ending["end"] > steps or not asks_for_more) and not run.config.observe:
            schedule.load_ending(ending)
            schedule.end(Request.from_state(ending).within(steps, run.shape.cap), steps)
        return schedule

    def _why_no_rate(self, saved: Saved) -> str | None:
        """Why the rates must be taken anew from the optimizer, if they must."""
        if saved.state["config"]["observe"] and not self._run.config.observe:
            return "it was saved with observe=True"
        return "it was saved without tensors (save_only_model)" if saved.parts_for is None else None

    def _changed_settings(self, state: RunState, schedule: Schedule) -> str | None:
        options = ("policy", "keep_schedule", "observe", "max_lr", "find_lr")
        before = {**state["plan"], **{name: state["config"][name] for name in options}}
        now = {**schedule.plan(), **{name: getattr(self._run.config, name) for name in options}}
        changes = [f"{key} from {before[key]!r} to {new!r}" for key, new in now.items() if before.get(key, new) != new]
        return f"the settings have changed ({', '.join(changes)})" if changes else None


def _refuse_another_step(saved: Saved, trainer_step: int | None) -> None:
    saved_step = saved.state["trainer_step"]
    if None not in (trainer_step, saved_step) and saved_step != trainer_step:
        raise StateError(saved.source, f"it is from step {saved_step}, and its checkpoint from {trainer_step}")


def _is_past_its_ramp(state: RunState) -> bool:
    if state["ending"] is not None:
        return state["steps"] >= state["ending"]["end"]
    # Trainer also counts the steps that a loss scaler skipped, and so stops just short of the ramp's end.
    total = state["plan"].get("total_steps")
    return total is not None and (state["trainer_step"] or state["steps"]) >= total
