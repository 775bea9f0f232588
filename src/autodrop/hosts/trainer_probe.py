"""A probe that needs nothing from the user: Trainer's own loss, on training batches that the search does not reach."""

import copy
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset
from transformers import Trainer

from ..measuring.probe import CannotSearch, in_one_line
from ..random_state import fixed_random_state
from ..schedule.search import PROBE_STEPS
from ..weights import Ranks
from . import trainer_internals as internals

MOST_BATCHES = 48
_CONTAINERS = (dict, list, set, deque)
_COPIED_DEPTH = 3
_MOST_COPIED_ITEMS = 10_000


class TrainerProbe:
    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._loader: Any = trainer.callback_handler.train_dataloader
        self._accumulation = trainer.args.gradient_accumulation_steps
        self._size = min(PROBE_STEPS * self._accumulation, MOST_BATCHES)
        self._is_stream = isinstance(getattr(self._loader, "dataset", None), IterableDataset)
        self._batches: list[Any] = []

    @property
    def idle_steps(self) -> int:
        """To read far ahead in a stream could take long, so its first batches are the probe."""
        return -(-self._size // self._accumulation) if self._is_stream else 1

    def read_batches(self, search_steps: int, ranks: Ranks) -> None:
        """Ahead of training, from copies of all that has a state. So a resume reads the same, and needs none saved."""
        failure = None
        try:
            with fixed_random_state():
                self._batches = list(islice(self._own_loader(search_steps * self._accumulation), self._size))
        except Exception as error:
            failure = in_one_line(error)
        # A forward pass may be a collective, so all ranks need as many.
        counts, failures = zip(*ranks.gather((len(self._batches), failure)), strict=True)
        del self._batches[min(counts) :]
        if not self._batches:
            cause = next(filter(None, failures), "it is empty")
            raise CannotSearch(f"no probe can be made from the training data ({cause})")

    def __call__(self) -> float:
        return mean_loss(self._trainer, self._batches)

    def _own_loader(self, searched_batches: int) -> "DataLoader[Any]":
        loader = self._loader
        trainer = self._trainer
        shared = [trainer, trainer.accelerator, trainer.processing_class, *trainer.model_wrapped.modules()]
        shared += [value for value in vars(trainer).values() if isinstance(value, torch.nn.Module)]
        if self._is_stream:
            dataset, collate = copy.deepcopy((loader.dataset, loader.collate_fn), {id(item): item for item in shared})
            size = getattr(loader, "base_dataloader", loader).batch_size
            return DataLoader(dataset, batch_size=size, collate_fn=collate)
        shared += [loader.dataset, trainer.train_dataset]
        sampler, collate = copy.deepcopy((loader.batch_sampler, loader.collate_fn), {id(item): item for item in shared})
        rows = list(islice(sampler, searched_batches + self._size))
        # In a short epoch, the search trains on all batches. Spread out, they favour no single rung.
        stride = 1 if len(rows) == searched_batches + self._size else max(1, len(rows) // self._size)
        return DataLoader(loader.dataset, batch_sampler=rows[::stride][-self._size :], collate_fn=collate)


def mean_loss(trainer: Trainer, batches: list[Any]) -> float:
    with _leaving_no_trace(trainer):
        losses = [internals.training_loss(trainer, copy.deepcopy(batch)) for batch in batches]
    return float(torch.stack([loss for loss in losses if loss is not None]).mean())


@contextmanager
def _leaving_no_trace(trainer: Trainer) -> Iterator[None]:
    """A subclass's `compute_loss` may count tokens, gather metrics or log. It does so on copies here."""
    attributes = vars(trainer)
    own = dict(attributes)
    try:
        attributes.update({name: _copy_of(value, _COPIED_DEPTH) for name, value in own.items()})
        attributes.update(log=lambda *_, **__: None, state=copy.copy(own["state"]), control=copy.copy(own["control"]))
        vars(trainer.state).update({name: _copy_of(value, 1) for name, value in vars(trainer.state).items()})
        attributes["current_gradient_accumulation_steps"] = 1
        yield
    finally:
        attributes.update(own)
        for name in attributes.keys() - own.keys():
            del attributes[name]


def _copy_of(value: Any, depth: int) -> Any:
    """Of plain containers and single numbers alone. Models and data sets stay shared."""
    if type(value) is torch.Tensor and value.numel() == 1:
        return value.clone()
    if not (depth and isinstance(value, _CONTAINERS)):
        return value
    twin = copy.copy(value)
    if isinstance(twin, dict | list) and len(twin) <= _MOST_COPIED_ITEMS:
        for key, item in list(twin.items() if isinstance(twin, dict) else enumerate(twin)):
            twin[key] = _copy_of(item, depth - 1)
    return twin
