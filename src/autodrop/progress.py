"""Where a run stands, and how that is carried through a checkpoint."""

from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, TypedDict

from .checkpoint import FORMAT_VERSION, Saved, blaming, migrate, pieces
from .config import AutoDropConfig
from .learning_rate import RateState
from .policies import Policy, State
from .shards import Ranks, Weights
from .tracker import Tracker


class Record(TypedDict):
    """One measurement."""

    step: int
    angle: float | None  # in degrees
    lr: float  # of the group with the largest rate, for the next step
    event: str | None  # "saturated", "deadline" or "drop"
    reason: str | None


@dataclass
class Progress:
    steps: int = 0
    due: int = 0  # the step of the next snapshot
    drops: int = 0
    history: list[Record] = field(default_factory=list)


def describe(
    config: AutoDropConfig, progress: Progress, policy: Policy, rate: RateState, tracker: Tracker, weights: Weights
) -> dict[str, Any]:
    """All state but the tensors, in JSON's types."""
    return {
        "format_version": FORMAT_VERSION,
        "config": asdict(config),
        "plan": policy.plan(),
        "policy": asdict(policy.state),
        "scale": policy.scale(progress.steps),
        "rate": asdict(rate),
        **tracker.state(),
        "parameters": {name: list(region.shape) for name, region in tracker.regions.items()},
        "other_parameters": sorted(set(weights.names()) - set(tracker.regions)),
        **vars(progress),
    }


@dataclass
class Resumed:
    """Saved state, checked and ready to take the place of a controller's own."""

    progress: Progress
    rate: RateState | None  # `None` if the optimizer's rates must be adopted anew
    tracker: Tracker | None  # `None` if measuring must restart
    why_not_exact: str | None = None


def resume(saved: Saved, config: AutoDropConfig, policy: Policy, weights: Weights, ranks: Ranks) -> Resumed:
    """Read `saved`, and put its state into `policy`, a new one. All ranks call this together."""
    with ranks.together(), blaming(saved.source):
        state = migrate(saved.state)
        progress = Progress(state["steps"], state["due"], state["drops"], list(state["history"]))
        rate = RateState(**state["rate"])
        tracker = Tracker(weights, ranks, policy.probe, offload=config.offload, names=state["parameters"].keys())
        saved.check_model(tracker.regions, [shard.name for shard in weights.shards()])
        changes = _changes(state, config, policy)
        _carry_over(state, config, policy)
        parts = [] if changes or saved.parts_for is None else saved.parts_for(tracker.regions)

    if state["config"]["observe"] and not config.observe:
        return Resumed(progress, None, None, "it was saved with observe=True")
    if saved.parts_for is None:
        return Resumed(progress, None, None, "it was saved without tensors (save_only_model)")
    if changes:
        return Resumed(progress, rate, None, f"the settings have changed ({', '.join(changes)})")
    if not all(ranks.gather(bool(parts))):
        return Resumed(progress, rate, None, "the weights are sharded differently now")
    with ranks.together(), blaming(saved.source):
        tracker.restore(state, partial(pieces, parts))
    return Resumed(progress, rate, tracker)


def _changes(state: dict[str, Any], config: AutoDropConfig, policy: Policy) -> list[str]:
    options = ("policy", "keep_schedule", "observe")
    before = {**state["plan"], **{name: state["config"][name] for name in options}}
    now = {**policy.plan(), **{name: getattr(config, name) for name in options}}
    return [
        f"{name} from {before[name]!r} to {now[name]!r}" for name in now if before.get(name, now[name]) != now[name]
    ]


def _carry_over(state: dict[str, Any], config: AutoDropConfig, policy: Policy) -> None:
    if state["config"]["observe"] and not config.observe:
        return  # its drops never happened
    saved, plan = State(**state["policy"]), policy.plan()
    loses_its_end = saved.ramp_start is not None and plan.get("total_steps") is None
    if state["config"]["policy"] != config.policy or loses_its_end:
        # A ramp that has reached zero would leave the new policy nothing to train with.
        policy.state.level = state["scale"] or saved.level
        return
    if any(state["plan"][name] != plan[name] for name in ("threshold", "max_threshold")):
        saved.threshold = policy.state.threshold
    policy.state = saved
