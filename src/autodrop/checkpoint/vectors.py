"""A checkpoint's vectors, checked in full before any of them is loaded."""

from dataclasses import dataclass
from itertools import product

from torch import Tensor

from ..weights import Ranks, Region
from ..weights.coordinates import Coordinates, Vector
from .resharding import Transfer, plan_transfers
from .saved import Part, Saved, blaming


@dataclass(frozen=True)
class SavedVectors:
    saved: Saved
    transfers: dict[str, tuple[Coordinates, list[Transfer]]]  # for each kind that is to be loaded
    statistics: dict[str, Tensor]  # for those kinds that have any

    @classmethod
    def open(
        cls, saved: Saved, regions: dict[str, Region], kinds: dict[str, Coordinates], ranks: Ranks
    ) -> "SavedVectors | None":
        """All ranks call this together. `None` if any lacks its part of those `kinds`."""
        if not kinds:
            return cls(saved, {}, {})
        with ranks.together(), blaming(saved.source):
            parts = [] if saved.parts_for is None else saved.parts_for(regions)
        if not all(ranks.gather(bool(parts))):
            return None
        with ranks.together(), blaming(saved.source):
            transfers = {
                kind: (coordinates, _checked_transfers(coordinates, kind, parts, count))
                for kind, coordinates in kinds.items()
                if (count := saved.state["vectors"][kind])
            }
            statistics = {kind: parts[0].load(key) for kind, key in saved.state["statistics"].items() if kind in kinds}
        return cls(saved, transfers, statistics)

    def read(self, kind: str) -> list[Vector]:
        coordinates, transfers = self.transfers[kind]
        vectors = coordinates.to_load_into(self.saved.state["vectors"][kind])
        with blaming(self.saved.source):
            for transfer, (index, vector) in product(transfers, enumerate(vectors)):
                transfer.fill(index, vector)
        return vectors


def _checked_transfers(coordinates: Coordinates, kind: str, parts: list[Part], count: int) -> list[Transfer]:
    transfers = plan_transfers(coordinates, [block for part in parts for block in part.saved_blocks(kind)])
    for transfer, index in product(transfers, range(count)):
        transfer.check(index)
    return transfers
