"""Snapshot, try, and restore in `finally`."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from tqdm.auto import tqdm

from ..patches import Patch
from ..random_state import RandomState
from ..rate.optimizer import write_rates
from ..weights import Ranks
from ..weights.contents import Contents, is_loss_scaler
from ..weights.memory import is_out_of_memory
from ..weights.precise import local
from ..weights.snapshot import Snapshot
from .choice import Trial, warmed_up
from .failures import NotALoss, in_one_line


class OutOfTime(Exception):
    """Raised on all ranks together."""


@dataclass(frozen=True)
class _Report:
    """What a rank tells the others."""

    loss: float = math.nan
    failure: str | None = None
    is_fatal: bool = False  # it has nothing to do with the rate
    is_out_of_time: bool = False


class _AnotherRankFailed(BaseException):
    """No `Exception`, so that it passes any handler in the user's step."""

    def __init__(self, reports: list[_Report]) -> None:
        self.reports = reports


@dataclass(kw_only=True)
class Trials:
    """All ranks call `run` together, and get the same losses."""

    step: Callable[[int], Any]  # trains on the batches of that step, and returns their loss
    snapshot: Snapshot
    random_state: RandomState
    optimizer: Any
    shares: list[float]  # of a trial's rate, for each group
    engine: Any
    ranks: Ranks
    has_diverged: Callable[[], bool]
    is_out_of_time: Callable[[int], bool]  # after so many trials
    progress: tqdm

    def __post_init__(self) -> None:
        self.failure: str | None = None  # that ended the latest trial
        self._baseline: list[float] = []
        self._scalers = Contents(())
        self._done = 0

    def run(self, rate: float, steps: int, *, is_over: Callable[[list[float]], bool] = lambda _: False) -> Trial:
        """The first is the one at the rate zero. `is_over` sees the losses so far."""
        losses: list[float] = []
        self.progress.reset(total=steps)
        self.progress.set_description(f"AutoDrop rehearses the rate {rate:.2g}")
        try:
            self._scalers.restore()
            for step in range(steps):
                write_rates(self.optimizer, [rate * warmed_up(step, steps) * share for share in self.shares])
                loss = self._agreed_loss(step)
                if loss is None or (self._baseline and math.isfinite(self._baseline[step]) > math.isfinite(loss)):
                    break
                losses.append(loss)
                self.progress.update()
                if is_over(losses):
                    break
            if not self._baseline:
                self._baseline = losses
                self._keep_the_loss_scale()
        finally:
            self.snapshot.restore()
            self.random_state.restore()
        self._done += 1
        return Trial(rate, losses)

    def _keep_the_loss_scale(self) -> None:
        """A scaler skips steps until it has come down to one that serves, which later trials then start from."""
        self._scalers = Contents(filter(is_loss_scaler, self.snapshot.contents.objects))
        self._scalers.copy_values_to_the_host()

    def _agreed_loss(self, step: int) -> float | None:
        """`None` if the step raised on any rank, or left weights on which the next forward pass might."""
        try:
            with self._meeting_before_each_backward():
                loss = as_number(self.step(step))
            failure = "the weights became NaN or infinite" if self.has_diverged() else None
        except _AnotherRankFailed as stop:
            reports = stop.reports
        except Exception as error:
            is_fatal = is_out_of_memory(error) or isinstance(error, NotALoss)
            reports = self.ranks.gather(_Report(failure=in_one_line(error), is_fatal=is_fatal))
            if is_fatal:
                raise
        else:
            reports = self.ranks.gather(_Report(loss, failure, is_out_of_time=self.is_out_of_time(self._done)))
        for rank, report in enumerate(reports):
            if report.is_fatal:
                raise RuntimeError(f"AutoDrop's rehearsal failed on rank {rank}: {report.failure}")
        if any(report.is_out_of_time for report in reports):
            raise OutOfTime
        self.failure = next(filter(None, (report.failure for report in reports)), None)
        return None if self.failure else sum(report.loss for report in reports) / len(reports)

    @contextmanager
    def _meeting_before_each_backward(self) -> Iterator[None]:
        """A rank whose forward pass raised would otherwise leave the others in the reduction of the gradients."""
        is_inside = False

        def backward(method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            nonlocal is_inside
            if is_inside:  # activation checkpointing
                return method(*args, **kwargs)
            reports = self.ranks.gather(_Report())
            if any(report.failure for report in reports):
                raise _AnotherRankFailed(reports)
            is_inside = True
            try:
                return method(*args, **kwargs)
            finally:
                is_inside = False

        patch = Patch(self.engine or torch.autograd, "backward", backward) if self.ranks.count > 1 else None
        try:
            yield
        finally:
            if patch is not None:
                patch.remove()


def as_number(loss: Any) -> float:
    try:
        return float(local(loss) if isinstance(loss, torch.Tensor) else loss)
    except (TypeError, ValueError, RuntimeError):
        raise NotALoss(loss) from None
