"""Takes up a saved state, also in a run that has changed."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..measuring.meter import Meter
from ..rate.learning_rate import RateState
from ..reporting.progress import Progress
from ..run_state import RunState
from ..schedule import Policy, Sampling, make_policy
from ..schedule.finishing import Ending, FinishingPolicy, Request
from .folder import read_folder
from .migration import migrate
from .saved import Saved, StateError, blaming
from .vectors import SavedVectors


class Resumer:
    def __init__(self, run: RunState, folder_name: str) -> None:
        self._run = run
        self._folder_name = folder_name
        self._after_load: Callable[[], None] | None = None

    def load(self, checkpoint_dir: Path, *, trainer_step: int | None = None) -> None:
        saved = read_folder(checkpoint_dir / self._folder_name, self._run.ranks)
        if saved is None:
            self._run.note_load()
            self._once_loaded(partial(self._start_afresh, checkpoint_dir, trainer_step))
            return
        if trainer_step is not None and (saved_step := saved.state.get("trainer_step", trainer_step)) != trainer_step:
            raise StateError(saved.source, f"it is from step {saved_step}, and its checkpoint from {trainer_step}")
        self.resume(saved)
        self._run.run_file.load(checkpoint_dir)

    def resume(self, saved: Saved) -> None:
        """All ranks call this together. Nothing is changed until all of `saved` has been checked."""
        run, ranks = self._run, self._run.ranks
        with ranks.together(), blaming(saved.source):
            state = migrate(saved.state)
            progress = Progress(state["steps"], state["due"], state["drops"], list(state["history"]))
            rate, policy = RateState(**state["rate"]), self._with_ending(self._saved_policy(state), state)
            request = Request(**state["request"]) if state["request"] and not run.config.observe else None
            meter = self._meter_for(saved, policy.sampling)
            if len(rate.peaks) > (groups := len(run.rate.rates())):
                raise StateError(saved.source, f"it has {len(rate.peaks)} parameter groups, and the optimizer {groups}")
            why_no_rate = self._why_no_rate(state, saved)
            why_not_exact = why_no_rate or self._changed_settings(state, policy)
        goes_on = state["ending"] is not None and policy.requested_end is None  # after the ramp of a request
        kinds = [] if why_not_exact or goes_on else ["trajectory", "average"]
        kinds += ["running"] if run.config.keep_average and state["vectors"]["running"] else []
        vectors = SavedVectors.open(saved, state, meter, kinds, ranks)
        if vectors is None and saved.parts_for is not None:
            why_not_exact = why_not_exact or "the weights are sharded differently now"

        self._after_load = None
        run.go_on_from(progress, policy)
        run.note_load(state["uncounted_steps"], state["written"])
        run.request = request
        if not why_no_rate:
            run.rate.state = rate
            run.rate.expect_outside_change()
        if vectors is not None:
            self._take_up(vectors)
        self._tell_of(saved.source, why_not_exact, goes_on=goes_on)
        if not (why_not_exact or goes_on):
            run.set_rate()
        elif not why_no_rate:
            run.restart_measuring(weights_are_final=False)
            run.rate.expect_outside_change()  # the optimizer's own state may be loaded after this
        self._once_loaded(self._adopt_and_restart if why_no_rate else run.rate.follow_other_learning_rate)

    def load_running_average(self, checkpoint_dir: Path) -> None:
        """At the end of a run: in place of its own, the average that an evaluation at that checkpoint saw, if any."""
        run = self._run
        run.meter.forget_running_average()
        saved = read_folder(checkpoint_dir / self._folder_name, run.ranks)
        if saved is None or saved.parts_for is None:  # with `save_only_model`, the model's own files hold it
            return
        with run.ranks.together(), blaming(saved.source):
            state = migrate(saved.state)
            meter = self._meter_for(saved, run.policy.sampling)
        if not state["vectors"]["running"] or any(run.ranks.gather(state["written"])):
            return
        if (vectors := SavedVectors.open(saved, state, meter, ["running"], run.ranks)) is None:
            raise StateError(saved.source, "its running average is sharded differently")
        self._take_up(vectors)
        run.writes.reset()

    def finish_loading(self) -> None:
        """Do what had to wait for the model and the optimizer to be loaded."""
        action, self._after_load = self._after_load, None
        if action is not None:
            action()

    def _meter_for(self, saved: Saved, sampling: Sampling) -> Meter:
        run, names = self._run, saved.state["parameters"].keys()
        if run.meter.follows(names, sampling):
            saved.check_model(run.meter.regions, names)
            return run.meter
        meter = Meter(run.weights, run.ranks, sampling, offload=run.config.offload, names=names)
        saved.check_model(meter.regions, [shard.name for shard in run.weights.shards()])
        return meter

    def _take_up(self, vectors: SavedVectors) -> None:
        run = self._run
        run.meter.forget()  # first, so that a resume needs no more memory than the run did
        run.meter = vectors.meter
        with run.ranks.together():
            vectors.fill(run.statistics)

    def _tell_of(self, source: str, why_not_exact: str | None, *, goes_on: bool) -> None:
        run = self._run
        if goes_on:
            run.log.info(f"step {run.progress.steps}: the run goes on, at the rate from before it was asked to end.")
        if why_not_exact:
            run.log.warning(
                f"{source} cannot be continued exactly: {why_not_exact}. "
                "The drops so far are kept, and measuring restarts."
            )
        if run.config.keep_average and run.progress.steps and not run.meter.running_average.vectors:
            run.log.info(f"{source} has no running average for these weights, so that starts from here.")

    def _once_loaded(self, action: Callable[[], None]) -> None:
        """Accelerate calls its hooks before it loads the model and optimizer, except under DeepSpeed."""
        self._after_load = action
        if not self._run.counter.is_hooked:
            self.finish_loading()

    def _start_afresh(self, checkpoint_dir: Path, trainer_step: int | None) -> None:
        run = self._run
        steps = (run.counter.steps_in_optimizer_state() or 0) if trainer_step is None else trainer_step
        run.log.warning(f"{checkpoint_dir} holds no AutoDrop state, so measuring starts afresh, from step {steps}.")
        run.go_on_from(Progress(steps=steps), make_policy(run.config, run.shape))
        self._adopt_and_restart()

    def _adopt_and_restart(self) -> None:
        self._run.rate.adopt(self._run.progress.steps, is_loaded=True)
        self._run.restart_measuring(weights_are_final=True)

    def _saved_policy(self, state: dict[str, Any]) -> Policy:
        config = self._run.config
        policy = make_policy(config, self._run.shape)
        if state["config"]["observe"] and not config.observe:
            return policy  # its drops never happened
        scale = 0.0 if _is_past_its_ramp(state) else state["scale"]
        if state["config"]["policy"] == config.policy:
            policy.load_state_dict(state["policy"], state["plan"], scale)
        else:
            policy.inherit(state["policy"], scale)
        return policy

    def _with_ending(self, policy: Policy, state: dict[str, Any]) -> Policy:
        """A ramp that was asked for is completed. After one, the run goes on as if it had not been."""
        run, steps = self._run, state["steps"]
        if state["ending"] is None or state["ending"]["end"] <= steps or run.config.observe:
            return policy
        ending = Ending(**state["ending"])
        if run.cap is not None and run.cap < ending.end:
            ending.shorten(steps, run.cap)
        return FinishingPolicy(policy, ending, run.config.min_lr or 0.0)

    def _why_no_rate(self, state: dict[str, Any], saved: Saved) -> str | None:
        """Why the rates must be taken anew from the optimizer, if they must."""
        if state["config"]["observe"] and not self._run.config.observe:
            return "it was saved with observe=True"
        return "it was saved without tensors (save_only_model)" if saved.parts_for is None else None

    def _changed_settings(self, state: dict[str, Any], policy: Policy) -> str | None:
        options = ("policy", "keep_schedule", "observe", "max_lr")
        before = {**state["plan"], **{name: state["config"][name] for name in options}}
        now = {**policy.plan(), **{name: getattr(self._run.config, name) for name in options}}
        changes = [f"{key} from {before[key]!r} to {new!r}" for key, new in now.items() if before.get(key, new) != new]
        return f"the settings have changed ({', '.join(changes)})" if changes else None


def _is_past_its_ramp(state: dict[str, Any]) -> bool:
    if state["ending"] is not None:
        return bool(state["steps"] >= state["ending"]["end"])
    # Trainer also counts the steps that a loss scaler skipped, and so stops just short of the ramp's end.
    total = state["plan"].get("total_steps")
    return total is not None and state.get("trainer_step", state["steps"]) >= total
