"""Takes a run's state, as a dictionary or into a folder."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor

from ..run_state import RunState
from ..schedule.finishing import FinishingPolicy
from .folder import write_replicated, write_sharded
from .saved import FORMAT_VERSION, STATISTICS_KEY, Tensors, to_dict

ROLL_CALL_SECONDS = 10


class Saver:
    def __init__(self, run: RunState, folder_name: str) -> None:
        self._run = run
        self._folder_name = folder_name
        self._all_ranks_save = False

    def state_dict(self) -> dict[str, Any]:
        return to_dict(self._describe(), self._tensors())

    def save(self, checkpoint_dir: Path, *, with_tensors: bool, trainer_step: int | None) -> None:
        run, folder = self._run, checkpoint_dir / self._folder_name
        state = self._describe()
        tensors = self._tensors() if with_tensors else None
        if trainer_step is not None:
            state["trainer_step"] = trainer_step
        if run.meter.is_replicated:
            if run.ranks.held_error is not None:
                raise run.ranks.held_error
            write_replicated(folder, state, tensors, run.ranks)
        else:
            if trainer_step is None:  # Trainer saves on all ranks
                self._call_the_roll()
            written, requests = zip(*run.ranks.gather((state["written"], state["request"])), strict=True)
            state["written"] = sorted(set().union(*written))
            state["request"] = min(filter(None, requests), key=lambda request: request["end"], default=None)
            write_sharded(folder, state, tensors, run.ranks)
        run.run_file.save(checkpoint_dir)

    def _call_the_roll(self) -> None:
        """Only at the first save: after that, a rank that is missing is only late."""
        if not (self._all_ranks_save or self._run.ranks.all_arrive(ROLL_CALL_SECONDS)):
            raise RuntimeError(
                "AutoDrop cannot save on the main process alone: the weights are sharded, and each rank holds a part "
                f"of its state. The other ranks did not call save_state within {ROLL_CALL_SECONDS} seconds. "
                "Call it on all ranks, after `wait_for_everyone()` if some are slow. Nothing was written."
            )
        self._all_ranks_save = True

    def _describe(self) -> dict[str, Any]:
        """All state but the tensors, in JSON's types."""
        run = self._run
        run.rate.rates()  # takes in groups that were added since the last step
        run.follow_shapes()
        policy, ending = run.policy, None
        if isinstance(run.policy, FinishingPolicy):
            policy, ending = run.policy.paused, asdict(run.policy.ending)
        return {
            "format_version": FORMAT_VERSION,
            "config": asdict(run.config),
            "plan": policy.plan(),
            "policy": policy.state_dict(),
            "scale": policy.scale(run.progress.steps),
            "ending": ending,
            "request": run.request and asdict(run.request),
            "has_batch_statistics": self._statistics() is not None,
            "rate": asdict(run.rate.state),
            **run.meter.state(),
            "parameters": {name: list(region.shape) for name, region in run.meter.regions.items()},
            "other_parameters": sorted(set(run.weights.names()) - set(run.meter.regions)),
            "written": sorted(run.writes.names()),
            "uncounted_steps": run.counter.uncounted(),
            **vars(run.progress),
        }

    def _tensors(self) -> Tensors:
        meter = self._run.meter
        blocks = {kind: part.coordinates.names() if part.vectors else [] for kind, part in meter.parts.items()}
        statistics = {} if (values := self._statistics()) is None else {STATISTICS_KEY: values}
        return Tensors(meter.regions, blocks, meter.tensors() | statistics)

    def _statistics(self) -> Tensor | None:
        return self._run.statistics.state() if self._run.meter.running_average.vectors else None
