"""What a checkpoint holds beside its tensors. These keys are the format: the classes' own fields may be renamed."""

from collections.abc import Mapping
from functools import cache
from types import UnionType
from typing import Any, TypedDict, Union, get_args, get_origin, get_type_hints, is_typeddict

FORMAT_VERSION = 6


class Record(TypedDict):
    """One measurement."""

    step: int
    angle: float | None  # in degrees
    lr: float  # of the group with the largest rate, for the next step
    event: str | None  # as docs/reference.md lists them
    reason: str | None


class HistoryState(TypedDict):
    history: list[Record]
    drops: int


class CountState(TypedDict):
    steps: int
    uncounted_steps: int  # that the optimizer had taken, and the controller had not seen yet


class RateState(TypedDict):
    """Each list has a value for each parameter group."""

    peaks: list[float]  # the user's rates after the warm-up
    scheduled: list[float]  # what the user's scheduler last asked for
    reached: list[float]  # the most that it has asked for
    ceilings: list[float]  # the user's rates at the latest step, above which a requested ramp does not rise
    warmup_steps: int
    scheduler_warms_up: bool
    base_rates: list[float] | None  # the scheduler's, to tell a resume with another learning rate


class ClimbState(TypedDict):
    """A level is a rate over the user's."""

    phase: str | None  # "approach", "explore", "settled" or "searched"; `None` in a run that does not climb
    level: float
    previous_level: float  # from which the rate glides, between these two steps
    left_at: int
    reached_at: int
    shares: list[float]  # the latest noise shares on this rung


class RungState(TypedDict):
    rate: float  # of the group with the largest
    score: float | None  # `None` if it was not finite


class SearchState(TypedDict):
    is_on: bool
    start: float | None  # the score of the first weights, once there is one
    rungs: list[RungState]
    rate: float  # of the present rung
    settled_rate: float | None  # once it is over
    rung_steps: int
    last_step: int  # that a rung may reach; the probe is made from the batches after it
    due: int  # the present rung's last step


class SearcherState(TypedDict):
    rung_snapshots: int  # in the present rung's mean
    has_best_statistics: bool


class JumpState(TypedDict):
    step: int  # the first with a high loss
    blocks: int  # of steps, for which it has stayed up
    loss: float | None  # of the latest; `None` if it was not finite
    is_healing: bool  # at the pace of the latest block, it would soon be back
    is_reported: bool


class WatchState(TypedDict):
    first_loss: float | None
    calm: list[list[float]]  # for each of the latest calm blocks, the mean loss and the variance of that mean
    jump: JumpState | None


class GuardState(TypedDict):
    watch: WatchState
    looked_at: int
    good_step: int  # of the good weights
    went_back_at: int | None
    trial_limit: float | None  # of the first losses after that, above which the data was to blame
    repeats: int  # of blow-ups that each came soon after the one before
    level: float  # what those have multiplied the rate by


class RuleState(TypedDict):
    threshold: float
    angles: list[float]  # the latest unbroken series
    measured: int  # intervals since measuring last started


class AdviceState(TypedDict):
    held_share: float | None  # the noise share over the first whole spans at the rate that is held
    is_share_late: bool


class PolicyState(RuleState, AdviceState):
    level: float  # the product of all drops
    window: str | None  # why an averaging window is open
    averaged: int  # snapshots in it
    ramp_start: int | None  # the drop that began the planned ramp
    climb: ClimbState


class RequestState(TypedDict):
    """For a ramp over the steps after `start`, of which `end` is the last."""

    start: int
    end: int
    reason: str


class EndingState(RequestState):
    scale: float  # of the user's rate, when the run was first asked to end
    share: float  # of that, which is left at `start`
    interval: int
    average_until: int | None  # the last step of its window, while that is open
    averaged: int
    dropped_at: int | None  # the step at which the average was loaded, or passed over


class ScheduleState(TypedDict):
    plan: dict[str, float | None]  # the settings, with the policy's defaults, that the state's meaning depends on
    policy: PolicyState
    search: SearchState
    scale: float  # of the user's rate at the next step, apart from a requested ramp
    ending: EndingState | None
    due: int  # the step of the next snapshot


class JumpTestState(TypedDict):
    recent_move: float
    follows_a_rewrite: bool


class MeterState(TypedDict):
    last_square: float  # of the last move, where that is not computed anew
    steps_in_mean: int  # of policy "smoothed"
    jump_test: JumpTestState


class AveragesState(TypedDict):
    running_steps: list[int]  # the running average covers the steps after the first of these, up to the second
    has_batch_statistics: bool


class WritesState(TypedDict):
    written: list[str]  # parameters that were written outside the optimizer since the last measurement
    written_lately: list[str]  # and in the last two gaps between steps: written once more, they are being constrained


class RunState(HistoryState, CountState, ScheduleState, SearcherState, MeterState, AveragesState, WritesState):
    format_version: int
    config: dict[str, Any]  # the fields of `AutoDropConfig`, whose names are public
    cap: int | None  # the most steps that the run was to take, also if it was planned as open-ended
    rate: RateState
    guard: GuardState
    has_good_statistics: bool
    request: RequestState | None  # to end the run, which the ranks have yet to agree on
    parameters: dict[str, list[int]]  # the shape of each that is followed
    other_parameters: list[str]
    fingerprint: dict[str, list[float | None]]  # a few values of the weights that the state belongs to
    vectors: dict[str, int]  # of each kind: "trajectory", "average", "running", "rung", "best", "good"
    trainer_step: int | None


class FileEntry(TypedDict):
    """A folder's state has one for each rank that saved, under "files", or `None` there if it has no tensors."""

    name: str
    digest: str  # of the file's index, which holds a checksum of each tensor
    layout: str  # a digest of the regions that it covers
    flat: bool  # they cut flattened parameters, and fit no other number of ranks


def check(value: Any, kind: Any = RunState, path: str = "") -> None:
    """Raise `ValueError`, with the place, unless `value` is of this `kind`. Further keys are allowed."""
    origin = get_origin(kind)
    inner = get_args(kind)
    if origin in (Union, UnionType):
        if value is not None:
            check(value, inner[0], path)
    elif is_typeddict(kind):
        check(value, Mapping, path)
        for key, item_kind in _keys(kind).items():
            place = f"{path}.{key}".removeprefix(".")
            if key not in value:
                raise ValueError(f"{place} is missing")
            check(value[key], item_kind, place)
    elif origin in (list, dict):
        check(value, origin, path)
        for index, item in value.items() if origin is dict else enumerate(value):
            check(item, inner[-1], f"{path}[{index!r}]")
    elif kind is not Any and not isinstance(value, int | float if kind is float else kind):
        raise ValueError(f"{path} is {value!r:.40}, and not of the type {kind.__name__}")


_keys = cache(get_type_hints)
