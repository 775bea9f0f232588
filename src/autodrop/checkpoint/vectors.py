"""A checkpoint's vectors, checked in full before any of them is loaded."""

from dataclasses import dataclass
from itertools import product
from typing import Any

from torch import Tensor

from ..averaging.batch_statistics import BatchStatistics
from ..measuring.meter import Meter
from ..weights import Ranks
from .resharding import Transfer, plan_transfers
from .saved import STATISTICS_KEY, Part, Saved, blaming


@dataclass(frozen=True)
class SavedVectors:
    source: str
    state: dict[str, Any]
    meter: Meter
    transfers: dict[str, list[Transfer]]  # for each kind that is to be loaded
    statistics: Tensor | None

    @classmethod
    def open(
        cls, saved: Saved, state: dict[str, Any], meter: Meter, kinds: list[str], ranks: Ranks
    ) -> "SavedVectors | None":
        """All ranks call this together. `None` if any lacks its part of those `kinds`."""
        if not kinds:
            return cls(saved.source, state, meter, {}, None)
        with ranks.together(), blaming(saved.source):
            parts = [] if saved.parts_for is None else saved.parts_for(meter.regions)
        if not all(ranks.gather(bool(parts))):
            return None
        with ranks.together(), blaming(saved.source):
            transfers = {kind: _checked_transfers(meter, kind, parts, state["vectors"][kind]) for kind in kinds}
            has_statistics = "running" in kinds and state["has_batch_statistics"]
            statistics = parts[0].load(STATISTICS_KEY) if has_statistics else None
        return cls(saved.source, state, meter, transfers, statistics)

    def fill(self, statistics: BatchStatistics) -> None:
        with blaming(self.source):
            self.meter.restore(self.state)
            statistics.restore(self.statistics)
            for kind, transfers in self.transfers.items():
                part = self.meter.parts[kind]
                part.vectors = part.coordinates.to_load_into(self.state["vectors"][kind])
                for transfer, (index, vector) in product(transfers, enumerate(part.vectors)):
                    transfer.fill(index, vector)


def _checked_transfers(meter: Meter, kind: str, parts: list[Part], count: int) -> list[Transfer]:
    if not count:
        return []
    blocks = [block for part in parts for block in part.saved_blocks(kind)]
    transfers = plan_transfers(meter.parts[kind].coordinates, blocks)
    for transfer, index in product(transfers, range(count)):
        transfer.check(index)
    return transfers
