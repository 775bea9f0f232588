"""State on its way in, from a folder or from a dictionary."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..measuring.coordinates import Pieces
from ..weights import Region

FORMAT_VERSION = 2


class StateError(ValueError):
    def __init__(self, source: object, cause: str) -> None:
        super().__init__(f"AutoDrop cannot load {source}: {cause}.")


@dataclass(frozen=True)
class Part:
    """The tensors that one rank saved."""

    regions: dict[str, Region]
    load: Callable[[str], Tensor]


@dataclass(frozen=True)
class Saved:
    source: str
    state: dict[str, Any]
    #: Given this rank's regions, the saved parts that hold their values; `None` if no tensors were saved.
    parts_for: Callable[[dict[str, Region]], list[Part]] | None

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


def pieces(parts: list[Part], vector: str, name: str) -> Pieces:
    distinct = {part.regions[name]: partial(part.load, f"{vector}/{name}") for part in parts}
    return distinct.items()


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


def to_dict(state: dict[str, Any], regions: dict[str, Region], tensors: dict[str, Tensor]) -> dict[str, Any]:
    return {
        **copy.deepcopy(state),
        "regions": {name: region.to_json() for name, region in regions.items()},
        "tensors": {key: tensor.to("cpu", copy=True) for key, tensor in tensors.items()},
    }


def from_dict(saved: Mapping[str, Any]) -> Saved:
    source = "the state dictionary"
    check_version(source, saved)
    with blaming(source):
        part = Part({name: Region.from_json(r) for name, r in saved["regions"].items()}, saved["tensors"].__getitem__)
    state = copy.deepcopy({key: value for key, value in saved.items() if key not in ("regions", "tensors")})
    return Saved(source, state, lambda regions: [part] if regions == part.regions else [])
