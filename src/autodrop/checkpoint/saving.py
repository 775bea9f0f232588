"""Writes a run's state into a checkpoint's folder, on whichever ranks have to."""

from pathlib import Path

from ..weights import Ranks
from . import fingerprint
from .folder import write_replicated, write_sharded
from .saved import Tensors
from .schema import RunState

ROLL_CALL_SECONDS = 10


class Saver:
    def __init__(self, folder_name: str, ranks: Ranks) -> None:
        self._folder_name = folder_name
        self._ranks = ranks
        self._all_ranks_save = False

    def save(self, checkpoint_dir: Path, state: RunState, tensors: Tensors | None, *, is_replicated: bool) -> None:
        folder, ranks = checkpoint_dir / self._folder_name, self._ranks
        if is_replicated:
            if ranks.held_error is not None:
                raise ranks.held_error
            write_replicated(folder, state, tensors, ranks)
        else:
            if state["trainer_step"] is None:  # Trainer saves on all ranks
                self._call_the_roll()
            write_sharded(folder, _of_all_ranks(state, ranks), tensors, ranks)

    def _call_the_roll(self) -> None:
        """Only at the first save: after that, a rank that is missing is only late."""
        if not (self._all_ranks_save or self._ranks.all_arrive(ROLL_CALL_SECONDS)):
            raise RuntimeError(
                "AutoDrop cannot save on the main process alone: the weights are sharded, and each rank holds a part "
                f"of its state. The other ranks did not call save_state within {ROLL_CALL_SECONDS} seconds. "
                "Call it on all ranks, after `wait_for_everyone()` if some are slow. Nothing was written."
            )
        self._all_ranks_save = True


def _of_all_ranks(state: RunState, ranks: Ranks) -> RunState:
    """One file stands for all shards, so it holds what any rank has seen."""
    own = state["written"], state["written_lately"], state["constrained"], state["request"], state["fingerprint"]
    written, written_lately, constrained, requests, fingerprints = zip(*ranks.gather(own), strict=True)
    return {
        **state,
        "written": sorted(set().union(*written)),
        "written_lately": sorted(set().union(*written_lately)),
        "constrained": sorted(set().union(*constrained)),
        "request": min(filter(None, requests), key=lambda request: request["end"], default=None),
        "fingerprint": fingerprint.join(fingerprints),
    }
