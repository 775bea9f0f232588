"""What a checkpoint holds beside its tensors. These keys are the format: the classes' own fields may be renamed."""

from collections.abc import Mapping
from functools import cache
from types import UnionType
from typing import Any, Literal, TypedDict, Union, get_args, get_origin, get_type_hints, is_typeddict

FORMAT_VERSION = 8

Phase = Literal["hold", "average", "finish", "ramp"]
#: What the trials showed: a valley of the loss, only harm, or nothing.
Evidence = Literal["valley", "harm", "none"]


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
    factor: float  # from the rates above to the chosen one, where the scheduler could not take that over
    largest: float | None  # that the optimizer had; not known before format 8


class TrialState(TypedDict):
    rate: float  # of the group with the largest
    loss: float | None  # its mean over the trial's second half; `None` if it diverged


class ChoiceState(TypedDict):
    given: float  # the user's rate
    rate: float
    evidence: Evidence
    trials: list[TrialState]  # in the order in which they were tried; the first is at the rate zero
    steps: int  # of each trial
    is_cut_short: bool


class RehearsalPart(TypedDict):
    choice: ChoiceState | None
    may_rehearse: bool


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


class LossState(TypedDict):
    step: int
    loss: float | None  # `None` if it was not finite


class GuardState(TypedDict):
    watch: WatchState
    losses: list[LossState]  # since the last look
    looked_at: int
    good_step: int  # of the good weights
    candidate_step: int  # of those that are to become good
    has_new_weights: bool  # those are the user's, and need no proof
    went_back_at: int | None
    lost_steps: int  # by going back then
    trial_limit: float | None  # of the first losses after that, above which the data was to blame
    repeats: int  # of blow-ups that each came soon after the one before
    level: float  # what those have multiplied the rate by


class GuardPart(TypedDict):
    guard: GuardState


class RatePart(TypedDict):
    rate: RateState


class RequestState(TypedDict):
    """For a ramp over the steps after `start`, of which `end` is the last."""

    start: int
    end: int
    reason: str


class RequestPart(TypedDict):
    request: RequestState | None  # to end the run, which the ranks have yet to agree on


class RampState(TypedDict):
    start: int
    end: int
    height: float
    share: float
    request: str | None
    interval: int | None


class ScheduleState(TypedDict):
    """`schedule/state.py` says what each means."""

    phase: Phase
    level: float
    due: int
    threshold: float
    angles: list[float]
    measured: int
    reason: str | None
    averaged: int
    average_until: int | None
    ramp: RampState | None
    dropped_at: int | None


class SchedulePart(TypedDict):
    plan: dict[str, float | None]  # the settings, with the policy's defaults, that the state's meaning depends on
    schedule: ScheduleState


class JumpTestState(TypedDict):
    recent_move: float
    follows_a_rewrite: bool


class MeterState(TypedDict):
    last_square: float  # of the last move, where that is not computed anew
    steps_in_mean: int  # of policy "smoothed"
    jump_test: JumpTestState


class AveragesState(TypedDict):
    running_steps: list[int]  # the running average covers the steps after the first of these, up to the second


class WritesState(TypedDict):
    written: list[str]  # parameters that were written outside the optimizer since the last measurement
    written_lately: list[str]  # and in the last two gaps between steps: written once more, they are being constrained


class ConstraintWatchState(TypedDict):
    steps: int  # with an average under way
    next_start: int  # of a look for constraints, in those steps
    norms: list[list[float]]  # of each parameter, so far in a look


class ConstraintsState(TypedDict):
    constraint_watch: ConstraintWatchState
    constrained: list[str]  # parameters that something changes after every step, and that no average is put into


class RunState(
    CountState,
    RehearsalPart,
    SchedulePart,
    RatePart,
    GuardPart,
    MeterState,
    AveragesState,
    WritesState,
    ConstraintsState,
    RequestPart,
    HistoryState,
):
    format_version: int
    config: dict[str, Any]  # the fields of `AutoDropConfig`, whose names are public
    cap: int | None  # the most steps that the run was to take, also if it was planned as open-ended
    parameters: dict[str, list[int]]  # the shape of each that is followed
    other_parameters: list[str]
    fingerprint: dict[str, list[float | None]]  # a few values of the weights that the state belongs to
    vectors: dict[str, int]  # how many there are of each kind
    statistics: dict[str, str]  # for those kinds that have buffers or the like beside them, the name of that tensor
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
    elif origin is Literal:
        if value not in inner:
            raise ValueError(f"{path} is {value!r:.40}, and not one of {inner}")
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
