"""Whether a run rehearses, and the way from its first trial to its choice."""

import math
import os
import signal
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from ..checkpoint.schema import ChoiceState, RehearsalPart
from ..config import AutoDropConfig, may_rise
from ..interrupts import signals_deferred
from ..random_state import RandomState, devices_of
from ..rate.optimizer import OptimizerInfo
from ..rate.user_schedule import UserSchedule
from ..schedule import RunShape
from ..weights import Ranks, Weights
from ..weights.followed import Layout
from ..weights.memory import NoRoom
from ..weights.snapshot import Snapshot
from . import choice as rule
from .batches import ReadAhead
from .choice import Comparison, Limits
from .effect import Baseline
from .failures import CannotRehearse
from .muting import muted
from .trials import OutOfTime, Trials

_LARGEST_SCATTER = 0.01  # of a loss; kernels that are not deterministic differ by less


@dataclass(kw_only=True)
class Stage:
    """What a host offers to a rehearsal."""

    batches: ReadAhead
    step: Callable[[int, list[Any]], Any]  # takes the step's number and its batches, and returns its loss
    holders: list[object]  # of all that a step may change, beside the model and the optimizer
    passed_over: list[object] = field(default_factory=list)
    muted: list[tuple[Any, str]] = field(default_factory=list)  # methods that a trial must not reach
    shows_progress: bool = True


class Rehearsal:
    def __init__(
        self,
        config: AutoDropConfig,
        shape: RunShape,
        *,
        model: nn.Module,
        optimizer: OptimizerInfo,
        engine: Any,
        weights: Weights,
        ranks: Ranks,
        folder: str | os.PathLike[str] | None,
    ) -> None:
        self._config = config
        self._model = model
        self._optimizer = optimizer
        self._engine = engine
        self._weights = weights
        self._ranks = ranks
        self._folder = tempfile.gettempdir() if folder is None else folder
        is_wanted = config.policy == "auto" and not config.observe and (config.early_drop or may_rise(config))
        self._is_allowed = is_wanted and (shape.cap or rule.SHORTEST_RUN) >= rule.SHORTEST_RUN
        self.steps = rule.trial_steps(
            shape.total_steps or min(shape.cap or rule.OPEN_ENDED_LENGTH, rule.OPEN_ENDED_LENGTH)
        )
        self._repeats_data = 2 * (shape.steps_per_epoch or math.inf) <= (shape.cap or rule.OPEN_ENDED_LENGTH)
        self.choice: ChoiceState | None = None
        self._may_rehearse = True

    @property
    def is_due(self) -> bool:
        return self._is_allowed and self._may_rehearse

    def pass_over(self) -> None:
        """For good."""
        self._may_rehearse = False

    def choose(
        self, stage: Stage, user: UserSchedule, layout: Layout, is_out_of_time: Callable[[], bool]
    ) -> ChoiceState:
        """All ranks call this together. Whatever happens, the run is afterwards as it was."""
        self.pass_over()
        config = self._config
        limits = Limits(
            max(user.peaks),
            may_fall=config.early_drop,
            may_rise=may_rise(config),
            min_lr=config.min_lr,
            max_lr=config.max_lr,
            uses_sgd=self._optimizer.is_sgd,
            repeats_data=self._repeats_data,
        )
        self.choice = self.compare(stage, user, layout, self.steps, limits, lambda _: is_out_of_time()).choice()
        return self.choice

    def compare(
        self,
        stage: Stage,
        user: UserSchedule,
        layout: Layout,
        steps: int,
        limits: Limits,
        is_out_of_time: Callable[[int], bool],
    ) -> Comparison:
        """One round of trials. `is_out_of_time` is told how many are done."""
        held = stage.batches.steps_held()
        steps = max(rule.SHORTEST_TRIAL, held) if stage.batches.is_full else steps
        schedulers = [] if user.scheduler is None else [user.scheduler.scheduler]
        with (
            # Another handler than Ctrl-C's might save a trial's weights, or set a flag that going back would clear.
            signals_deferred(but=signal.SIGINT),
            muted(
                self._optimizer.layers, self._engine, [*stage.muted, *((one, "step") for one in schedulers)]
            ) as hooks,
            tqdm(leave=False, disable=not stage.shows_progress or self._ranks.index > 0) as progress,
        ):
            holders = [self._model, *self._optimizer.layers, self._engine, *schedulers, *hooks, *stage.holders]
            snapshot = self._snapshot(layout, holders, stage.passed_over)
            trials = Trials(
                step=lambda step: stage.step(step, stage.batches.batches_of(step)),
                snapshot=snapshot,
                random_state=RandomState(devices_of(self._model)),
                optimizer=self._optimizer.optimizer,
                shares=[peak / max(user.peaks) for peak in user.peaks],
                engine=self._engine,
                ranks=self._ranks,
                has_diverged=lambda: not layout.everything.are_finite(),
                is_out_of_time=is_out_of_time,
                progress=progress,
            )
            return _compare(trials, steps, limits)

    def state(self) -> RehearsalPart:
        return {"choice": self.choice, "may_rehearse": self._may_rehearse}

    def load(self, state: RehearsalPart) -> None:
        self.choice = state["choice"]
        self._may_rehearse = state["may_rehearse"]

    def _snapshot(self, layout: Layout, holders: list[object], passed_over: list[object]) -> Snapshot:
        snapshot, failure = Snapshot(self._weights, layout, self._ranks, self._folder), None
        try:
            snapshot.take(holders, passed_over)
        except NoRoom as error:
            failure = f"it needs a copy of the model, and {error}"
        if failure := next(filter(None, self._ranks.gather(failure)), None):
            raise CannotRehearse(failure)
        return snapshot


def _compare(trials: Trials, steps: int, limits: Limits) -> Comparison:
    tried = []
    try:
        at_zero = trials.run(0.0, steps)
        steps = len(at_zero.losses)  # the trials end ahead of a batch that ruins any run
        if steps < rule.SHORTEST_TRIAL:
            raise CannotRehearse(f"its step fails even at the rate zero ({trials.failure})")
        if 2 * sum(map(math.isfinite, at_zero.losses)) < steps:
            raise CannotRehearse("its loss is not finite even at the rate zero")
        tried.append(at_zero)
        baseline = Baseline(at_zero.losses)
        rate: float | None = limits.given
        while rate is not None:
            trial = trials.run(rate, steps, is_over=baseline.is_ruined_by)
            # No rate has acted on the first loss yet, unless the step has several updates in it.
            if _starts_apart(trial, baseline) and _starts_apart(trials.run(0.0, steps, is_over=bool), baseline):
                raise CannotRehearse("its step does not repeat: the same weights and batch gave another loss")
            tried.append(trial)
            rate = Comparison(tried, limits).next_rate()
    except OutOfTime:
        if len(tried) < 2:
            raise CannotRehearse("there is no time for it") from None
    return Comparison(tried, limits)


def _starts_apart(trial: rule.Trial, baseline: Baseline) -> bool:
    return bool(trial.losses) and abs(trial.losses[0] - baseline.losses[0]) > _LARGEST_SCATTER * baseline.unit
