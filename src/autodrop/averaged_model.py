"""Puts the running average of a run into the model."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from .reporting import messages
from .run import Run
from .weights.swap import overwrite, swapped_in


class AveragedModel:
    def __init__(self, loaded_run: Callable[[], Run], *, is_kept: bool) -> None:
        self._loaded_run = loaded_run
        self.is_kept = is_kept
        self._swap: ExitStack | None = None  # while the model holds the average

    @contextmanager
    def in_the_model(self) -> Iterator[None]:
        if self._swap is not None:
            yield
            return
        self._swap_in()
        try:
            yield
        finally:
            self._swap_out()

    @contextmanager
    def out_of_the_model(self) -> Iterator[None]:
        was_in = self._swap is not None
        self._swap_out()
        try:
            yield
        finally:
            if was_in:
                self._swap_in()

    def leave_in_the_model(self) -> None:
        """For good, in place of the training weights."""
        if self._fits_the_model():
            run = self._loaded_run()
            average = run.averages.running
            overwrite(run.weights, run.ranks, average.coordinates, average.vectors)
            run.averages.statistics.write()

    def refuse_inside(self, action: str) -> None:
        if self._swap is not None:
            raise RuntimeError(
                f"AutoDrop: cannot {action} inside `with controller.averaged():`, where the model holds the running "
                "average and not the training weights. Leave the block first."
            )

    def _swap_in(self) -> None:
        run = self._loaded_run()
        with ExitStack() as swap:
            if self._fits_the_model():
                average = run.averages.running
                swap.callback(run.writes.overlook)
                swap.enter_context(swapped_in(run.weights, average.coordinates, average.vectors[0]))
                swap.enter_context(run.averages.statistics.restoring())
                run.averages.statistics.write()
            self._swap = swap.pop_all()

    def _swap_out(self) -> None:
        swap, self._swap = self._swap, None
        if swap is not None:
            swap.close()

    def _fits_the_model(self) -> bool:
        run = self._loaded_run()
        run.ranks.raise_held_error()
        run.follow_shapes()
        if not run.averages.running:
            return False
        if written := run.writes.names():  # as by a merge and reset; the next measurement tells
            messages.warn_of_an_average_after_a_write(run.log, written, run.steps)
        return not written
