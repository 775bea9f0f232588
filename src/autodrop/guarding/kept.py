"""Weights to go back to after a blow-up, with their companions and the loss scale."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import safetensors.torch
import torch
from torch import Tensor, nn

from ..averaging.batch_statistics import BatchStatistics
from ..interrupts import signals_deferred
from ..weights import Ranks, Weights
from ..weights.coordinates import Vector
from ..weights.followed import Layout
from ..weights.loss_scale import LossScale
from ..weights.modes import layers_in_training_mode
from ..weights.snapshot import Snapshot
from ..weights.swap import Swap
from .companions import Companions

_LOSS_SCALE = "loss scale"  # is no tensor's name


class KeptWeights:
    """All ranks call each method together, but `keep`. A checkpoint holds the main rank's companions."""

    def __init__(
        self,
        model: nn.Module,
        weights: Weights,
        layout: Layout,
        ranks: Ranks,
        folder: str | os.PathLike[str] | None = None,
        loss_scale: LossScale | None = None,
    ) -> None:
        self._model = model
        self._weights = weights
        self._layout = layout
        self._ranks = ranks
        self._loss_scale = loss_scale or LossScale([])
        self._snapshot = Snapshot(weights, layout, ranks, folder)
        self.step = 0
        self._named: dict[str, Tensor] = {}  # what a checkpoint holds beside the masters
        self._buffer_names: set[str] = set()
        self._statistics: BatchStatistics | None = None  # formats 6 and 7 have these alone

    def __bool__(self) -> bool:
        return bool(self._snapshot)

    def keep(self, step: int, companions: Companions) -> None:
        """Raises `NoRoom`."""
        with signals_deferred():
            self._named, self._statistics, self.step = {}, None, step
            holders, saved = companions.to_keep(self._layout)
            self._snapshot.take(holders)
            self._named = {
                name: copy
                for name, tensor in saved.items()
                if (self._layout.is_replicated or not isinstance(tensor, nn.Parameter))
                and (copy := self._snapshot.contents.copy_of(tensor)) is not None
            }
            self._buffer_names = {name for name in self._named if not isinstance(saved[name], nn.Parameter)}
            if (scale := self._loss_scale.read()) is not None:
                self._named[_LOSS_SCALE] = torch.tensor(scale, dtype=torch.float64, device="cpu")

    def agree_on_the_buffers(self) -> None:
        """So that replicas save the same bytes."""
        if self._ranks.count > 1 and self._buffer_names:
            own = {name: self._named[name] for name in self._buffer_names}
            main = self._ranks.gather(None if self._ranks.index else safetensors.torch.save(own))[0]
            self._named |= safetensors.torch.load(main or b"")

    def put_back(self) -> None:
        with signals_deferred(), layers_in_training_mode(self._model):
            self._snapshot.restore()
            if self._statistics is not None:
                Swap(self._weights, self._statistics.replacements).put_in()
            for name, tensor in Companions(self._model, self._weights).tensors().items() if self._is_loaded else ():
                if (values := self._named.get(name)) is not None and values.shape == tensor.shape:
                    tensor.data.copy_(values)
            self._loss_scale.write(float(self._named[_LOSS_SCALE]) if _LOSS_SCALE in self._named else None)

    @contextmanager
    def in_the_model(self) -> Iterator[None]:
        with signals_deferred(), layers_in_training_mode(self._model), self._snapshot.masters_in_the_model():
            yield

    def follow(self, layout: Layout) -> None:
        self._layout = layout
        self._snapshot.follow(layout)

    def forget(self) -> None:
        self._snapshot.forget()
        self._named, self._buffer_names, self._statistics = {}, set(), None

    def saved(self) -> tuple[list[Vector], Tensor | None]:
        if not (self and self._named):
            return self._snapshot.vectors, self._statistics.state() if self and self._statistics else None
        packed = bytearray(safetensors.torch.save(self._named))
        return self._snapshot.vectors, torch.frombuffer(packed, dtype=torch.uint8)

    def load(self, vectors: list[Vector], packed: Tensor | None) -> None:
        self.forget()
        self._snapshot.load(vectors)
        if packed is not None and packed.dtype == torch.uint8:
            self._named = safetensors.torch.load(packed.numpy().tobytes())
        elif packed is not None:
            self._statistics = BatchStatistics(self._model, self._ranks)
            self._statistics.restore(packed)

    @property
    def _is_loaded(self) -> bool:
        return not self._snapshot.contents
