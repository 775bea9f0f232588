"""Keeps the running average of a run up to date, and puts it into the model."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .run_state import RunState
from .weights.swap import swapped_in


class AveragedModel:
    def __init__(self, run: RunState) -> None:
        self._run, self.is_kept = run, run.config.keep_average
        self._swap: ExitStack | None = None  # while the model holds the average

    def update(self) -> None:
        run, step = self._run, self._run.progress.steps
        if not (self.is_kept and run.meter.running_average.is_due(step)):
            return
        run.follow_shapes()
        share = run.meter.running_average.share_of(step)
        if share == 1 and not run.meter.is_started:
            run.writes.clear()  # they came before the average, and no measurement waits for them
        run.meter.add_to_running_average(step)
        run.statistics.add(share)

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
            self._run.meter.jump_to_running_average()
            self._run.statistics.write()

    def refuse_inside(self, action: str) -> None:
        if self._swap is not None:
            raise RuntimeError(
                f"AutoDrop: cannot {action} inside `with controller.averaged():`, where the model holds the running "
                "average and not the training weights. Leave the block first."
            )

    def _swap_in(self) -> None:
        run = self._run
        with ExitStack() as swap:
            if self._fits_the_model():
                average = run.meter.running_average
                swap.callback(run.writes.overlook)
                swap.enter_context(swapped_in(run.weights, average.coordinates, average.vectors[0]))
                swap.enter_context(run.statistics.restoring())
                run.statistics.write()
            self._swap = swap.pop_all()

    def _swap_out(self) -> None:
        swap, self._swap = self._swap, None
        if swap is not None:
            swap.close()

    def _fits_the_model(self) -> bool:
        run = self._run
        run.ranks.raise_held_error()
        run.follow_shapes()
        if not run.meter.running_average.vectors:
            return False
        if written := run.writes.names():  # as by a merge and reset; the next measurement tells
            run.log.warning_at_first(
                "average after a write",
                f"step {run.progress.steps}: {min(written)} was written outside the optimizer, so the running average "
                "may not fit the model any more. The training weights stand in for it until the next measurement.",
            )
        return not written
