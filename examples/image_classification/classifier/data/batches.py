"""Keeps the global batch exact on a number of devices that does not divide it.

Accelerate gives each device as many rows. So a device that is one short repeats an image, with a label that the loss
ignores.
"""

from collections.abc import Iterable, Iterator
from itertools import cycle, islice
from typing import Any, TypeVar

import torch

IGNORED_LABEL = -100
T = TypeVar("T")


def uneven_shares(global_batch_size: int | None, parts: int) -> list[int] | None:
    """The images in each of the `parts` of a step, or `None` if all get as many."""
    if global_batch_size is None or global_batch_size % parts == 0:
        return None
    share, left = divmod(global_batch_size, parts)
    return [share + 1] * left + [share] * (parts - left)


def with_fillers(items: Iterable[T], shares: list[int] | None) -> Iterator[tuple[T, bool]]:
    """Each item, and whether it is a filler."""
    remaining = iter(items)
    for share in cycle(shares or [1]):
        part = list(islice(remaining, share))
        if not part:
            return
        yield from ((item, False) for item in part)
        if shares and len(part) == share < shares[0]:
            yield part[0], True


def length_with_fillers(length: int, shares: list[int] | None) -> int:
    return length if shares is None else sum(1 for _ in with_fillers(range(length), shares))


class FillingSampler(torch.utils.data.Sampler):
    """Shuffles by the seed and epoch of `images`. The filler that repeats row `n` has the index `~n`."""

    def __init__(self, images: Any, shares: list[int]) -> None:
        self.images = images
        self.shares = shares
        self.length = length_with_fillers(len(images), shares)

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        generator = torch.Generator().manual_seed(self.images.seed_for("order"))
        order = torch.randperm(len(self.images), generator=generator).tolist()
        return (~index if is_filler else index for index, is_filler in with_fillers(order, self.shares))
