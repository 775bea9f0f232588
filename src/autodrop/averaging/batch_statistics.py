"""BatchNorm statistics that suit the running average, without any data."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..weights import Ranks
from ..weights.swap import Replacement

_COUNT_MODULUS = 2**20  # keeps a count of batches exact in fp32


class BatchStatistics:
    """Averages the statistics of the batches themselves: a layer's running ones lag behind its weights."""

    def __init__(self, model: nn.Module, ranks: Ranks) -> None:
        self._model = model
        self._ranks = ranks
        self.forget()

    def forget(self) -> None:
        self._layers: list[Any] = []
        self._mean: Tensor | None = None
        self._last_reading: Tensor | None = None

    def add(self, share: float) -> None:
        """All ranks call this together, and take the main one's statistics, as a saved model does."""
        if share == 1:
            self.forget()
            self._find_layers()
        if not self._layers:
            return
        reading = self._ranks.broadcast(self._read())
        if self._mean is None or self._last_reading is None:
            self._mean = reading[: -len(self._layers)].clone()
            self._last_reading = reading
            return
        mean = self._mean.to(reading.device)
        before = self._last_reading.to(reading.device)
        is_finite = reading.isfinite().all()  # a step that is not may yet be undone
        updated = mean.lerp(self._of_recent_batches(before, reading), share)
        self._mean = torch.where(is_finite, torch.where(updated.isfinite(), updated, reading[: len(mean)]), mean)
        self._last_reading = torch.where(is_finite, reading, before)

    def replacements(self) -> Iterator[Replacement]:
        """For every buffer of the layers, so that a swap also undoes what batches in training mode do to them."""
        if self._mean is None:
            return
        means = iter(self._mean.split([buffer.numel() for buffer in self._buffers()]))
        for layer in self._layers:
            new = {"running_mean": next(means), "running_var": next(means).clamp(min=0)}
            for name, buffer in _own_buffers(layer):
                own = buffer.detach().reshape(-1)
                values = new.get(name, own).to(own)
                yield partial(_read_buffer, layer, name), torch.where(values.isfinite(), values, own)

    def state(self) -> Tensor | None:
        if self._mean is None or self._last_reading is None:
            return None
        return torch.cat([self._mean, self._last_reading])

    def restore(self, state: Tensor | None) -> None:
        """The state of other layers than the model's is passed over."""
        self.forget()
        if state is None:
            return
        self._find_layers()
        size = sum(buffer.numel() for buffer in self._buffers())
        if len(state) == 2 * size + len(self._layers):
            self._mean = state[:size].clone()
            self._last_reading = state[size:].clone()

    def _find_layers(self) -> None:
        self._layers = [
            module
            for module in self._model.modules()
            if {"running_mean", "running_var"} <= dict(_own_buffers(module)).keys() and not module.running_var.is_meta
        ]

    def _buffers(self) -> list[Tensor]:
        return [buffer for layer in self._layers for buffer in (layer.running_mean, layer.running_var)]

    def _read(self) -> Tensor:
        """All statistics, and then each layer's count of batches."""
        buffers = self._buffers()
        tracked = [getattr(layer, "num_batches_tracked", None) for layer in self._layers]
        counts = [buffers[0].new_zeros(1) if count is None else count % _COUNT_MODULUS for count in tracked]
        return torch.cat([part.detach().reshape(-1).to(buffers[0].device, torch.float32) for part in buffers + counts])

    def _of_recent_batches(self, before: Tensor, now: Tensor) -> Tensor:
        """After k batches, a running statistic is (1 - momentum) ** k of its old value, and the rest is theirs."""
        count = len(self._layers)
        batches = (now[-count:] - before[-count:]) % _COUNT_MODULUS
        shares = []
        for layer, seen in zip(self._layers, batches, strict=True):
            # In half precision, the division below would mostly enlarge the rounding.
            momentum = layer.running_var.element_size() >= 4 and getattr(layer, "momentum", None)
            old_share = (1 - momentum) ** seen * (seen > 0) if momentum else seen * 0
            shares.append(old_share.expand(2 * layer.running_var.numel()))
        old = torch.cat(shares)
        return now[:-count] + (now[:-count] - before[:-count]) * (old / (1 - old))


def _read_buffer(module: nn.Module, name: str) -> Tensor:
    return module.get_buffer(name).data


def _own_buffers(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    return module.named_buffers(recurse=False)
