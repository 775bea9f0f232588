"""The tensors beside the trained weights that steps may change: buffers, and frozen weights such as an EMA's."""

from collections.abc import Iterator
from itertools import accumulate

import torch
from torch import Tensor, nn

from ..weights import Weights
from ..weights.contents import Entries, local_parts
from ..weights.coordinates import all_finite
from ..weights.followed import Layout
from ..weights.names import wrappers

# A teacher or an EMA has the size of what trains. A frozen or quantised base is far larger, and stays as it is.
_TIMES_THE_WEIGHTS = 2
_ANYWAY_BYTES = 2**24


class Companions:
    def __init__(self, model: nn.Module, weights: Weights) -> None:
        self._model = wrappers(model)[-1]
        self._weights = weights
        self._sums: dict[str, float] | None = None  # of the frozen weights, when they were last asked for
        self._followers: set[str] = set()

    def tensors(self) -> dict[str, Tensor]:
        return {**dict(self._model.named_buffers()), **dict(self._model.named_parameters())}

    def to_keep(self, layout: Layout) -> tuple[list[object], dict[str, Tensor]]:
        """What a snapshot is to hold, and those of its tensors that the model saves. Reads torch's private tables."""
        moved = set(map(id, self._weights.moved()))
        frozen = {
            name: weights
            for name, weights in self._model.named_parameters()
            if not weights.requires_grad and weights.is_floating_point() and id(weights) not in moved
        }
        buffers = list(self._buffers())
        optional = [*frozen.values(), *(buffer for *_, buffer in buffers if not buffer.is_floating_point())]
        affordable = _smallest(optional, max(_ANYWAY_BYTES, _TIMES_THE_WEIGHTS * layout.everything.bytes))
        saved = self._changing({name: weights for name, weights in frozen.items() if id(weights) in affordable})
        holders: list[object] = list(saved.values())
        for path, module, name, buffer in buffers:
            if buffer.is_floating_point() or id(buffer) in affordable:
                holders.append(Entries(module._buffers, [name]))
                saved |= {} if name in module._non_persistent_buffers_set else {path: buffer}
        return holders, saved

    def statistics_are_finite(self) -> bool:
        """BatchNorm's can turn NaN in a step that a loss scaler skips, and no training loss shows that."""
        buffers = (buffer for _, _, name, buffer in self._buffers() if name in ("running_mean", "running_var"))
        parts = [part for buffer in buffers for part in local_parts(buffer)]
        return not parts or bool(all_finite(parts))

    def _buffers(self) -> Iterator[tuple[str, nn.Module, str, Tensor]]:
        for prefix, module in self._model.named_modules():
            for name, buffer in module._buffers.items():
                if buffer is not None and not nn.parameter.is_lazy(buffer):
                    yield f"{prefix}.{name}".removeprefix("."), module, name, buffer

    def _changing(self, frozen: dict[str, Tensor]) -> dict[str, Tensor]:
        """At first that may be any. A write through `.data` shows in nothing but the values."""
        parts = {name: own[0] for name, weights in frozen.items() if (own := local_parts(weights))}
        totals = [part.sum(dtype=torch.float32) for part in parts.values()]
        read = torch.stack([total.to(totals[0].device) for total in totals]).tolist() if totals else []
        before, self._sums = self._sums, dict(zip(parts, read, strict=True))
        if before is None:
            return frozen
        self._followers |= {name for name, total in self._sums.items() if before.get(name) != total}
        return {name: weights for name, weights in frozen.items() if name in self._followers}


def _smallest(tensors: list[Tensor], room: int) -> set[int]:
    sizes = sorted((sum(part.nbytes for part in local_parts(tensor)), id(tensor)) for tensor in tensors)
    return {key for (_, key), total in zip(sizes, accumulate(size for size, _ in sizes), strict=True) if total <= room}
