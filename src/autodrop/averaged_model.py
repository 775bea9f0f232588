"""Puts the running average of a run into the model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from torch import Tensor

from .interrupts import signals_deferred
from .reporting import messages
from .run import Run
from .weights import Shard
from .weights.modes import layers_in_training_mode
from .weights.swap import Replacement, Swap, overwrite


class AveragedModel:
    def __init__(self, loaded_run: Callable[[], Run], *, is_kept: bool) -> None:
        self._loaded_run = loaded_run
        self.is_kept = is_kept
        self._swap: Swap | None = None  # while the model holds the average

    @contextmanager
    def in_the_model(self, is_wanted: bool = True) -> Iterator[None]:
        """Or, if it is not wanted there, the training weights."""
        was_in = self._swap is not None
        try:
            try:
                self._set(is_in=is_wanted)
                yield
            finally:
                self._set(is_in=was_in)
        finally:
            self._set(is_in=was_in)  # the way back may be what was broken off

    def leave_in_the_model(self) -> None:
        """For good, in place of the training weights."""
        run = self._loaded_run()
        if _fits_the_model(run):
            with signals_deferred(), layers_in_training_mode(run.model):
                run.optimizer_mode.evaluate_for_good()
                overwrite(run.weights, run.ranks, _average_of(run))
                Swap(run.weights, run.averages.statistics.replacements).put_in()

    def refuse_inside(self, action: str) -> None:
        if self._swap is not None:
            raise RuntimeError(
                f"AutoDrop: cannot {action} inside `with controller.averaged():`, where the model holds the running "
                "average and not the training weights. Leave the block first."
            )

    def _set(self, *, is_in: bool) -> None:
        if is_in != (self._swap is not None):
            with signals_deferred():
                (self._put_in if is_in else self._take_back)(self._loaded_run())

    def _put_in(self, run: Run) -> None:
        fits = _fits_the_model(run)
        self._swap = Swap(run.weights, partial(_replacements, run))
        if fits:
            run.optimizer_mode.hold_back()
            with layers_in_training_mode(run.model):
                self._swap.put_in()

    def _take_back(self, run: Run) -> None:
        if self._swap is not None and self._swap.has_begun:
            with layers_in_training_mode(run.model):
                self._swap.take_back()
            run.writes.overlook()
        run.optimizer_mode.catch_up()
        self._swap = None


def _fits_the_model(run: Run) -> bool:
    run.ranks.raise_held_error()
    run.follow_shapes()
    if not run.averages.running:
        return False
    run.agree_on_constraints()
    if written := run.writes.names():  # as by a merge and reset; the next measurement tells
        messages.warn_of_an_average_after_a_write(run.log, written, run.steps)
    return not written


def _average_of(run: Run) -> Iterator[tuple[Shard, Tensor]]:
    """A weight that was frozen since the last measurement stays as it is."""
    if run.averages.running.is_finite():
        trainable = set(run.followed.trainable_names()) - run.constrained
        yield from ((shard, values) for shard, values in run.averages.running.to_write() if shard.name in trainable)


def _replacements(run: Run) -> Iterator[Replacement]:
    yield from ((shard.read, values) for shard, values in _average_of(run))
    yield from run.averages.statistics.replacements()
