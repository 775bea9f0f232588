"""The data sets as tensors in memory, each with a validation split that no test example is in."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import datasets
import numpy as np
import torch
from torch import Tensor
from transformers import AutoTokenizer

from .pretrained import ENCODER

Batch = tuple[Tensor, Tensor]
SHAKESPEARE_URL = "https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt"


def _shuffled(size: int, batch_size: int, generator: torch.Generator) -> Iterator[Tensor]:
    while True:
        yield from torch.randperm(size, generator=generator)[: size - size % batch_size].split(batch_size)


class Images:
    """CIFAR-10. The last tenth of its training images validates."""

    def __init__(self, folder: Path | None) -> None:
        data = datasets.load_dataset(str(folder / "cifar10") if folder else "uoft-cs/cifar10")
        (images, labels), test = (self._tensors(data[split]) for split in ("train", "test"))
        cut = len(labels) * 9 // 10
        self.splits = {"train": (images[:cut], labels[:cut]), "validation": (images[cut:], labels[cut:]), "test": test}

    @staticmethod
    def _tensors(split: datasets.Dataset) -> Batch:
        images = torch.from_numpy(np.stack([np.asarray(image) for image in split["img"]]))
        return images, torch.tensor(list(split["label"]))

    def training_batches(self, size: int, generator: torch.Generator) -> Iterator[Batch]:
        images, labels = self.splits["train"]
        for rows in _shuffled(len(labels), size, generator):
            yield self._scale(images.index_select(0, rows)), labels[rows]

    def batches(self, split: str) -> Iterator[Batch]:
        images, labels = self.splits[split]
        return zip(map(self._scale, images.split(250)), labels.split(250), strict=True)

    @staticmethod
    def _scale(images: Tensor) -> Tensor:
        return images.float().sub_(120.7).div_(64.2)


class Characters:
    """Shakespeare. The last tenth of the text tests, and the last tenth of the rest validates."""

    context = 32

    def __init__(self, folder: Path | None) -> None:
        if folder:
            data = datasets.load_dataset(str(folder / "shakespeare"))
            lines = [*data["train"]["text"], *data["validation"]["text"]]
        else:
            lines = list(datasets.load_dataset("text", data_files=SHAKESPEARE_URL)["train"]["text"])
        alphabet, text = torch.tensor(list("\n".join(lines).encode())).unique(return_inverse=True)
        self.vocabulary = len(alphabet)
        parts = text.tensor_split([len(text) * 81 // 100, len(text) * 9 // 10])
        self.splits = dict(zip(("train", "validation", "test"), parts, strict=True))

    def training_batches(self, size: int, generator: torch.Generator) -> Iterator[Batch]:
        windows = self.splits["train"].unfold(0, self.context + 1, 1)
        while True:
            yield self._shift(windows[torch.randint(len(windows), (size,), generator=generator)])

    def batches(self, split: str) -> Iterator[Batch]:
        return map(self._shift, self.splits[split].unfold(0, self.context + 1, self.context).split(128))

    @staticmethod
    def _shift(windows: Tensor) -> Batch:
        return windows[:, :-1].contiguous(), windows[:, 1:].contiguous()


class Sentences:
    """SST-2's whole sentences, batched by length so that little is padding."""

    def __init__(self, folder: Path | None) -> None:
        data = datasets.load_dataset(str(folder / "sst2") if folder else "SetFit/sst2")
        column = "sentence" if "sentence" in data["train"].column_names else "text"
        tokenizer = AutoTokenizer.from_pretrained(ENCODER)
        encoded = {
            name: tokenizer(list(split[column]), padding=True, return_tensors="pt")["input_ids"]
            for name, split in data.items()
        }
        self.tokens = torch.cat([tokens.flatten() for tokens in encoded.values()]).unique()
        self.splits = {
            name: (torch.searchsorted(self.tokens, tokens), torch.tensor(list(data[name]["label"])))
            for name, tokens in encoded.items()
        }

    def training_batches(self, size: int, generator: torch.Generator) -> Iterator[Batch]:
        for rows in _shuffled(len(self.splits["train"][1]), 16 * size, generator):
            batches = list(self._by_length("train", rows, size))
            yield from (batches[index] for index in torch.randperm(len(batches), generator=generator))

    def batches(self, split: str) -> Iterator[Batch]:
        return self._by_length(split, torch.arange(len(self.splits[split][1])), 64)

    def _by_length(self, split: str, rows: Tensor, size: int) -> Iterator[Batch]:
        tokens, labels = self.splits[split]
        lengths, order = (tokens[rows] != 0).sum(1).sort(stable=True)
        for chosen, their_lengths in zip(rows[order].split(size), lengths.split(size), strict=True):
            # Few distinct shapes: each new one makes the CPU's kernels compile again.
            yield tokens[chosen, : -(-int(their_lengths[-1]) // 4) * 4], labels[chosen]


Data = Images | Characters | Sentences


@cache
def load(kind: type[Data], folder: Path | None) -> Data:
    return kind(folder)
