"""Takes up a saved state, also in a run that has changed."""

from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from ..measuring.meter import Meter
from ..policies import Policy, make_policy
from ..rate.learning_rate import RateState
from ..reporting.progress import Progress
from ..run_state import RunState
from .folder import read_folder
from .migration import migrate
from .resharding import Transfer, plan_transfers
from .saved import Part, Saved, StateError, blaming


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
        run, config, ranks = self._run, self._run.config, self._run.ranks
        with ranks.together(), blaming(saved.source):
            state = migrate(saved.state)
            progress = Progress(state["steps"], state["due"], state["drops"], list(state["history"]))
            rate, policy = RateState(**state["rate"]), self._saved_policy(state)
            meter, names = run.meter, state["parameters"].keys()
            if not meter.follows(names, policy.probe):
                meter = Meter(run.weights, ranks, policy.probe, offload=config.offload, names=names)
                saved.check_model(meter.regions, [shard.name for shard in run.weights.shards()])
            else:
                saved.check_model(meter.regions, names)
            if len(rate.peaks) > (groups := len(run.rate.rates())):
                raise StateError(saved.source, f"it has {len(rate.peaks)} parameter groups, and the optimizer {groups}")
            why_no_rate = self._why_no_rate(state, saved)
            why_not_exact = why_no_rate or self._changed_settings(state, policy)
            parts = [] if why_not_exact or saved.parts_for is None else saved.parts_for(meter.regions)
        if not why_not_exact and not all(ranks.gather(bool(parts))):
            why_not_exact = "the weights are sharded differently now"
        if not why_not_exact:
            with ranks.together(), blaming(saved.source):
                transfers = {kind: _checked_transfers(meter, kind, parts, state) for kind in meter.parts}

        self._after_load = None
        run.go_on_from(progress, policy)
        run.note_load(state["uncounted_steps"], state["written"])
        if not why_no_rate:
            run.rate.state = rate
            run.rate.expect_outside_change()
        if why_not_exact:
            run.log.warning(
                f"{saved.source} cannot be continued exactly: {why_not_exact}. "
                "The drops so far are kept, and measuring restarts."
            )
        else:
            run.meter.forget()  # first, so that a resume needs no more memory than the run did
            run.meter = meter
            with ranks.together(), blaming(saved.source):
                _fill(meter, transfers, state)
            run.set_rate()
        if why_not_exact and not why_no_rate:
            run.restart_measuring(weights_are_final=False)
            run.rate.expect_outside_change()  # the optimizer's own state may be loaded after this
        self._once_loaded(self._adopt_and_restart if why_no_rate else run.rate.follow_other_learning_rate)

    def finish_loading(self) -> None:
        """Do what had to wait for the model and the optimizer to be loaded."""
        action, self._after_load = self._after_load, None
        if action is not None:
            action()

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
        if state["config"]["policy"] == config.policy:
            policy.load_state_dict(state["policy"], state["plan"], state["scale"])
        else:
            policy.inherit(state["policy"], state["scale"])
        return policy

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


def _checked_transfers(meter: Meter, kind: str, parts: list[Part], state: dict[str, Any]) -> list[Transfer]:
    if not (count := state["vectors"][kind]):
        return []
    blocks = [block for part in parts for block in part.saved_blocks(kind)]
    transfers = plan_transfers(meter.parts[kind].coordinates, blocks)
    for transfer, index in product(transfers, range(count)):
        transfer.check(index)
    return transfers


def _fill(meter: Meter, transfers: dict[str, list[Transfer]], state: dict[str, Any]) -> None:
    meter.restore(state)
    for kind, part in meter.parts.items():
        part.vectors = part.coordinates.to_load_into(state["vectors"][kind])
        for transfer, (index, vector) in product(transfers[kind], enumerate(part.vectors)):
            transfer.fill(index, vector)
