"""Takes the state of each part of a run, as a dictionary or into a folder."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor

from .checkpoint import fingerprint
from .checkpoint.folder import write_replicated, write_sharded
from .checkpoint.saved import STATISTICS, Tensors, to_dict
from .checkpoint.schema import FORMAT_VERSION, RunState
from .run import Run
from .weights.coordinates import Coordinates, Vector

ROLL_CALL_SECONDS = 10


class Saver:
    def __init__(self, folder_name: str) -> None:
        self._folder_name = folder_name
        self._all_ranks_save = False

    def state_dict(self, run: Run) -> dict[str, Any]:
        return to_dict(_state(run, None), _tensors(run))

    def save(self, run: Run, checkpoint_dir: Path, *, with_tensors: bool, trainer_step: int | None) -> None:
        folder = checkpoint_dir / self._folder_name
        state = _state(run, trainer_step)
        tensors = _tensors(run) if with_tensors else None
        if run.followed.layout.is_replicated:
            if run.ranks.held_error is not None:
                raise run.ranks.held_error
            write_replicated(folder, state, tensors, run.ranks)
        else:
            if trainer_step is None:  # Trainer saves on all ranks
                self._call_the_roll(run)
            write_sharded(folder, _of_all_ranks(run, state), tensors, run.ranks)
        run.reporter.note_save(checkpoint_dir)

    def _call_the_roll(self, run: Run) -> None:
        """Only at the first save: after that, a rank that is missing is only late."""
        if not (self._all_ranks_save or run.ranks.all_arrive(ROLL_CALL_SECONDS)):
            raise RuntimeError(
                "AutoDrop cannot save on the main process alone: the weights are sharded, and each rank holds a part "
                f"of its state. The other ranks did not call save_state within {ROLL_CALL_SECONDS} seconds. "
                "Call it on all ranks, after `wait_for_everyone()` if some are slow. Nothing was written."
            )
        self._all_ranks_save = True


def _state(run: Run, trainer_step: int | None) -> RunState:
    run.follow_shapes()
    regions = run.followed.layout.regions
    # Saved with the last checkpoint, a request would end the run that goes on from there.
    request = None if run.is_finished else run.requests.pending
    return {
        "format_version": FORMAT_VERSION,
        "config": asdict(run.config),
        **run.counter.state(),
        **run.schedule.state(run.steps),
        **run.searcher.state(),
        **run.meter.state(),
        **run.averages.state(),
        **run.writes.state(),
        **run.reporter.state(),
        "cap": run.shape.cap,
        "rate": run.rate.state(),
        "guard": run.guard.state(),
        "has_good_statistics": run.guard.good.saved_statistics() is not None,
        "request": None if request is None else request.state(),
        "parameters": {name: list(region.shape) for name, region in regions.items()},
        "other_parameters": sorted(set(run.weights.names()) - set(regions)),
        "fingerprint": fingerprint.take(run.followed.layout.shards),
        "vectors": {kind: len(vectors) for kind, (_, vectors) in _vectors(run).items()},
        "trainer_step": trainer_step,
    }


def _of_all_ranks(run: Run, state: RunState) -> RunState:
    """One file stands for all shards, so it holds what any rank has seen."""
    own = state["written"], state["written_lately"], state["request"], state["fingerprint"]
    written, written_lately, requests, fingerprints = zip(*run.ranks.gather(own), strict=True)
    return {
        **state,
        "written": sorted(set().union(*written)),
        "written_lately": sorted(set().union(*written_lately)),
        "request": min(filter(None, requests), key=lambda request: request["end"], default=None),
        "fingerprint": fingerprint.join(fingerprints),
    }


def _vectors(run: Run) -> dict[str, tuple[Coordinates, list[Vector]]]:
    layout = run.followed.layout
    return {
        "trajectory": (run.meter.coordinates_in(layout), run.meter.vectors),
        "average": (layout.everything, run.averages.window.vectors),
        "running": (layout.everything, run.averages.running.vectors),
        "rung": (layout.everything, run.searcher.rung_vectors()),
        "best": (layout.everything, run.searcher.best.vectors),
        "good": (layout.everything, run.guard.good.vectors),
    }


def _tensors(run: Run) -> Tensors:
    blocks = {}
    values: dict[str, Tensor] = {}
    for kind, (coordinates, vectors) in _vectors(run).items():
        blocks[kind] = coordinates.names() if vectors else []
        for index, vector in enumerate(vectors):
            values |= {f"{kind}.{index}/{block}": part for block, part in enumerate(vector)}
    for kind, owner in (("running", run.averages), ("best", run.searcher.best), ("good", run.guard.good)):
        if (statistics := owner.saved_statistics()) is not None:
            values[STATISTICS[kind][1]] = statistics
    return Tensors(run.followed.layout.regions, blocks, values)
