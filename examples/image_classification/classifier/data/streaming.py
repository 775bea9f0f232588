"""Images that are read as they are needed."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

import datasets
import numpy as np
import torch

from .batches import IGNORED_LABEL, length_with_fillers, with_fillers
from .errors import DataError
from .images import Preparation, Seeded, decode

SHUFFLED_ROWS = 10_000
DECODED_TOGETHER = 64


class StreamedImages(Seeded, torch.utils.data.IterableDataset):
    """Gives each row once an epoch. It has one reader, since each of several would end on a short batch."""

    def __init__(
        self,
        rows: datasets.IterableDataset,
        length: int,
        class_ids: dict[Any, int],
        preparation: Preparation,
        seed: int | None,
        *,
        shares: list[int] | None = None,
        threads: int = 1,
    ) -> None:
        super().__init__(seed)
        self.rows, self.row_count, self.class_ids, self.preparation = rows, length, class_ids, preparation
        self.shares, self.threads = shares, threads
        self.length = length_with_fillers(length, shares)

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for example, is_filler in with_fillers(self._examples(), self.shares):
            yield {**example, "labels": IGNORED_LABEL} if is_filler else example

    def _examples(self) -> Iterator[dict[str, Any]]:
        augment = self.seed is not None
        rows = enumerate(self.rows.shuffle(self.seed_for("order"), buffer_size=SHUFFLED_ROWS) if augment else self.rows)
        count = 0
        with ThreadPoolExecutor(self.threads) as pool:
            while chunk := list(islice(rows, DECODED_TOGETHER)):
                images = list(pool.map(lambda pair: decode(pair[1]["image"], pair[0]), chunk))
                with self.seeded_for(count):
                    squares = np.stack([self.preparation.square(image, augment=augment) for image in images])
                    inputs = self.preparation.inputs(squares, augment=augment)
                count += len(chunk)
                for pixels, (_, row) in zip(inputs, chunk, strict=True):
                    if row["label"] not in self.class_ids:
                        raise DataError("some rows have no label.")
                    yield {"pixel_values": pixels, "labels": self.class_ids[row["label"]]}
        if count != self.row_count:
            raise DataError(f"the stream gave {count} rows, and its data set says that it has {self.row_count}.")
