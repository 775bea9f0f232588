"""Data for the fine-tunes and the probe: training sets small enough for three epochs in about a minute."""

from collections.abc import Iterator
from pathlib import Path

import datasets
import torch
from torch import Tensor
from transformers import AutoTokenizer

from .corpora import SHAKESPEARE_URL, Batch, Images, Sentences, _shuffled, load
from .pretrained import LANGUAGE_MODEL, PretrainedResNet


class Rows:
    """Inputs and labels that need no more work."""

    splits: dict[str, Batch]

    def training_batches(self, size: int, generator: torch.Generator) -> Iterator[Batch]:
        inputs, labels = self.splits["train"]
        return ((inputs[rows], labels[rows]) for rows in _shuffled(len(labels), size, generator))

    def batches(self, split: str) -> Iterator[Batch]:
        inputs, labels = self.splits[split]
        return zip(inputs.split(32), labels.split(32), strict=True)


class FewSentences(Sentences):
    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder)
        tokens, labels = self.splits["train"]
        rows = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))[:800]
        self.splits["train"] = tokens[rows], labels[rows]


class FewImages(Rows):
    def __init__(self, folder: Path | None) -> None:
        self.splits = _first_images(folder, train=1280, validation=1000, test=1000)


class ImageFeatures(Rows):
    """What the frozen pretrained ResNet makes of CIFAR-10."""

    @torch.no_grad()
    def __init__(self, folder: Path | None) -> None:
        network = PretrainedResNet().eval()
        network.model.fc = torch.nn.Identity()
        self.splits = {
            name: (torch.cat([network(part) for part in images.split(50)]), labels)
            for name, (images, labels) in _first_images(folder, train=4800, validation=1500, test=1500).items()
        }


class Passages(Rows):
    """Passages of 24 tokens, spread evenly over the same three parts of Shakespeare as `Characters` has."""

    def __init__(self, folder: Path | None) -> None:
        if folder:
            data = datasets.load_dataset(str(folder / "shakespeare"))
            lines = [*data["train"]["text"], *data["validation"]["text"]]
        else:
            lines = list(datasets.load_dataset("text", data_files=SHAKESPEARE_URL)["train"]["text"])
        text = torch.tensor(AutoTokenizer.from_pretrained(LANGUAGE_MODEL)("\n".join(lines))["input_ids"])
        parts = text.tensor_split([len(text) * 81 // 100, len(text) * 9 // 10])
        counts = {"train": 80, "validation": 64, "test": 64}
        passages = [_spread(part, count) for part, count in zip(parts, counts.values(), strict=True)]
        self.tokens, renumbered = torch.cat(passages).unique(return_inverse=True)
        self.splits = {
            name: (rows[:, :-1].contiguous(), rows[:, 1:].contiguous())
            for name, rows in zip(counts, renumbered.split(list(counts.values())), strict=True)
        }


def _spread(text: Tensor, count: int) -> Tensor:
    return text.unfold(0, 25, len(text) // count)[:count]


def _first_images(folder: Path | None, **counts: int) -> dict[str, Batch]:
    splits = load(Images, folder).splits
    return {name: (Images._scale(splits[name][0][:count]), splits[name][1][:count]) for name, count in counts.items()}
