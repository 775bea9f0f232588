"""State on its way in, from a folder or from a dictionary."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..weights import Region
from .fingerprint import Fingerprint
from .migration import migrate
from .resharding import SavedBlock
from .schema import FORMAT_VERSION, RunState


class StateError(ValueError):
    def __init__(self, source: object, cause: str) -> None:
        super().__init__(f"AutoDrop cannot load {source}: {cause}.")


@dataclass(frozen=True)
class Tensors:
    """The tensors that this rank saves."""

    regions: dict[str, Region]
    blocks: dict[str, list[list[str]]]  # for each kind of vector, the parameters in each block
    values: dict[str, Tensor]


@dataclass(frozen=True)
class Part:
    """The tensors that one rank saved."""

    regions: dict[str, Region]
    blocks: dict[str, dict[str, list[str]]]  # for each kind of vector, the parameters under each key
    load: Callable[[str], Tensor]

    @classmethod
    def from_json(cls, index: Mapping[str, Any], keys: Collection[str], load: Callable[[str], Tensor]) -> "Part":
        regions = {name: Region.from_json(region) for name, region in index["regions"].items()}
        if "blocks" in index:
            blocks = {kind: {str(i): names for i, names in enumerate(each)} for kind, each in index["blocks"].items()}
        else:  # formats 1 and 2 have a tensor for each parameter
            kinds = ("trajectory", "average")
            blocks = {kind: {name: [name] for name in regions if f"{kind}.0/{name}" in keys} for kind in kinds}
        return cls(regions, blocks, load)

    def saved_blocks(self, kind: str) -> Iterator[SavedBlock]:
        for key, names in self.blocks[kind].items():
            yield SavedBlock([(name, self.regions[name]) for name in names], partial(self._load_block, kind, key))

    def _load_block(self, kind: str, key: str, index: int) -> Tensor:
        return self.load(f"{kind}.{index}/{key}")


@dataclass(frozen=True)
class Saved:
    source: str
    state: RunState
    #: Given this rank's regions, the saved parts that hold their values; `None` if no tensors were saved.
    parts_for: Callable[[dict[str, Region]], list[Part]] | None

    @property
    def fingerprint(self) -> Fingerprint:
        """None holds under `save_only_model`, where the model's files may have the running average."""
        return {} if self.parts_for is None else self.state["fingerprint"]

    def check_model(self, regions: dict[str, Region], trainable: Collection[str]) -> None:
        """`regions` are the model's, for those of the saved parameters that it has."""
        shapes = self.state["parameters"]
        for name, shape in shapes.items():
            if name not in regions:
                raise self._other_model(f"it has the parameter {name}, which this model does not train")
            if list(regions[name].shape) != shape:
                raise self._other_model(f"its {name} has the shape {shape}, not {list(regions[name].shape)}")
        for name in sorted(set(trainable) - set(shapes) - set(self.state["other_parameters"])):
            raise self._other_model(f"it has no parameter {name}")

    def _other_model(self, difference: str) -> StateError:
        return StateError(self.source, f"it was saved for another model: {difference}")


def regions_to_json(regions: dict[str, Region]) -> dict[str, Any]:
    return {name: region.to_json() for name, region in regions.items()}


def check_version(source: object, state: Any) -> None:
    version = state.get("format_version") if isinstance(state, Mapping) else None
    if not isinstance(version, int) or version < 1:
        raise StateError(source, "it is not AutoDrop's state, as it has no valid format_version")
    if version > FORMAT_VERSION:
        raise StateError(
            source,
            f"its format version {version} is newer than this release reads ({FORMAT_VERSION}); upgrade autodrop",
        )


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Turn whatever malformed state raises into an error that names where it came from."""
    try:
        yield
    except StateError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise StateError(source, f"it is damaged: {cause}") from error


def to_dict(state: RunState, tensors: Tensors) -> dict[str, Any]:
    return {
        **copy.deepcopy(state),
        "regions": regions_to_json(tensors.regions),
        "blocks": tensors.blocks,
        "tensors": {key: tensor.to("cpu", copy=True) for key, tensor in tensors.values.items()},
    }


def from_dict(saved: Mapping[str, Any]) -> Saved:
    source = "the state dictionary"
    check_version(source, saved)
    with blaming(source):
        part = Part.from_json(saved, saved["tensors"], lambda key: saved["tensors"][key].cpu())
        state = {key: value for key, value in saved.items() if key not in ("regions", "blocks", "tensors")}
        migrated = migrate(copy.deepcopy(state))
    return Saved(source, migrated, lambda regions: [part] if regions == part.regions else [])
