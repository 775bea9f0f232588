"""Steps that leave no trace."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import tee
from typing import Any

import torch

from .training import Training


@contextmanager
def detour(training: Training, *others: Any) -> Iterator[None]:
    """Afterwards, training goes on as if the block had never run."""
    holders = (training.model, *others)
    states, random_state = [copy.deepcopy(holder.state_dict()) for holder in holders], torch.get_rng_state()
    training.batches, untouched = tee(training.batches)
    yield
    for holder, state in zip(holders, states, strict=True):
        holder.load_state_dict(state)
    training.batches = untouched
    torch.set_rng_state(random_state)
