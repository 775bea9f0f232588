"""The one list of what a run saves and loads: its parts, and its kinds of vector."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from ..weights.coordinates import Coordinates, Vector
from ..weights.followed import Layout
from .saved import Tensors
from .schema import RunState
from .vectors import SavedVectors


class Part(Protocol):
    """Gives some keys of a `RunState`, and finds them there again."""

    def state(self) -> Mapping[str, Any]: ...

    def load(self, state: RunState) -> None: ...


@dataclass(frozen=True)
class VectorKind:
    """Vectors of the weights' size or of their sample's, with any BatchNorm statistics that belong to them."""

    saved: Callable[[], tuple[list[Vector], Tensor | None]]
    load: Callable[[list[Vector], Tensor | None], None]
    coordinates: Callable[[Layout], Coordinates] = lambda layout: layout.everything
    is_kept: bool = True  # under this run's options
    belongs_to_the_plan: bool = False  # and is of no use under another


@dataclass(frozen=True)
class Parts:
    named: dict[str, Part]
    kinds: dict[str, VectorKind]

    def state(self) -> dict[str, Any]:
        saved = {name: kind.saved() for name, kind in self.kinds.items()}
        return {
            **{key: value for part in self.named.values() for key, value in part.state().items()},
            "vectors": {name: len(vectors) for name, (vectors, _) in saved.items()},
            "statistics": {name: f"{name}_statistics" for name, (_, found) in saved.items() if found is not None},
        }

    def tensors(self, layout: Layout) -> Tensors:
        blocks = {}
        values: dict[str, Tensor] = {}
        for name, kind in self.kinds.items():
            vectors, statistics = kind.saved()
            blocks[name] = kind.coordinates(layout).names() if vectors else []
            for index, vector in enumerate(vectors):
                values |= {f"{name}.{index}/{block}": part for block, part in enumerate(vector)}
            if statistics is not None:
                values[f"{name}_statistics"] = statistics
        return Tensors(layout.regions, blocks, values)

    def wanted(self, state: RunState, layout: Layout, *, has_its_plan: bool) -> dict[str, Coordinates]:
        """The kinds that a resume is to read."""
        return {
            name: kind.coordinates(layout)
            for name, kind in self.kinds.items()
            if (has_its_plan if kind.belongs_to_the_plan else kind.is_kept and state["vectors"].get(name))
        }

    def load(self, state: RunState, *, but: Collection[str] = ()) -> None:
        for name, part in self.named.items():
            if name not in but:
                part.load(state)

    def load_vectors(self, saved: SavedVectors) -> None:
        for name in saved.transfers:
            self.kinds[name].load(saved.read(name), saved.statistics.get(name))

    def forget_vectors(self) -> None:
        for kind in self.kinds.values():
            kind.load([], None)
