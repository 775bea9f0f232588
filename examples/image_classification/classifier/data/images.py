"""Decodes and augments the images."""

import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import datasets
import numpy as np
import torch
from PIL import Image, ImageOps
from torchvision import transforms

from .batches import IGNORED_LABEL
from .errors import DataError

MEANS = {"cifar": [value / 255 for value in (125.3, 123.0, 113.9)], "imagenet": [0.485, 0.456, 0.406]}
DEVIATIONS = {"cifar": [value / 255 for value in (63.0, 62.1, 66.7)], "imagenet": [0.229, 0.224, 0.225]}
LARGEST_CACHE_BYTES = 2**28  # holds CIFAR, whose decoding would take longer than a step of a small network


@dataclass(frozen=True)
class Preparation:
    """From an image to a model's input. Random choices come from torch's global generator."""

    style: str  # "cifar" or "imagenet"
    size: int

    @property
    def shorter_side(self) -> int:
        return self.size if self.style == "cifar" else round(self.size * 256 / 224)

    @property
    def margin(self) -> int:
        """Of black, around an image that is to be shifted."""
        return self.size // 8 if self.style == "cifar" else 0

    def square(self, image: Image.Image, *, augment: bool) -> np.ndarray:
        if augment and self.style == "imagenet":
            return np.asarray(transforms.RandomResizedCrop(self.size)(image))
        return np.asarray(transforms.CenterCrop(self.size)(transforms.Resize(self.shorter_side)(image)))

    def inputs(self, squares: np.ndarray, *, augment: bool) -> torch.Tensor:
        pixels = torch.from_numpy(self._shift_and_flip(squares) if augment else squares).permute(0, 3, 1, 2)
        mean, deviation = (torch.tensor(values[self.style]).view(3, 1, 1) for values in (MEANS, DEVIATIONS))
        return pixels.contiguous().float().div_(255).sub_(mean).div_(deviation)

    def _shift_and_flip(self, squares: np.ndarray) -> np.ndarray:
        margin = self.margin
        padded = np.pad(squares, ((0, 0), (margin, margin), (margin, margin), (0, 0)))
        pixels = padded.view("V3")  # a pixel as one item, which makes a mirrored copy several times as fast
        moved = np.empty_like(squares)
        for source, target in zip(pixels, moved.view("V3"), strict=True):
            top, left = torch.randint(2 * margin + 1, (2,)).tolist() if margin else (0, 0)
            crop = source[top : top + self.size, left : left + self.size]
            target[:] = crop[:, ::-1] if torch.rand(1).item() < 0.5 else crop
        return moved


class Seeded:
    """Augments by seed, epoch and row, and not by the global generator, so that a resumed run sees the same images.

    With no seed, it does not augment.
    """

    def __init__(self, seed: int | None) -> None:
        self.seed = seed
        self._epoch = torch.zeros((), dtype=torch.int64).share_memory_()  # so that persistent workers see it change

    def set_epoch(self, epoch: int) -> None:
        self._epoch.fill_(epoch)

    def seed_for(self, purpose: object) -> int:
        return zlib.crc32(f"{self.seed} {int(self._epoch)} {purpose}".encode())

    @contextmanager
    def seeded_for(self, row: int) -> Iterator[None]:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed_for(row))
            yield


class Images(Seeded, torch.utils.data.Dataset):
    def __init__(
        self, rows: datasets.Dataset, class_ids: dict[Any, int], preparation: Preparation, seed: int | None
    ) -> None:
        super().__init__(seed)
        self.rows = rows
        self.labels = [class_ids[label] for label in rows["label"][:]]
        self.preparation = preparation
        self._squares: dict[int, np.ndarray] = {}
        self._keeps_squares = (
            preparation.style == "cifar" and 3 * preparation.size**2 * len(rows) <= LARGEST_CACHE_BYTES
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.__getitems__([range(len(self))[index]])[0]

    def __getitems__(self, indices: list[int]) -> list[dict[str, Any]]:
        """A negative index is one of `FillingSampler`'s fillers."""
        with self.seeded_for(indices[0]):
            squares = self._read([max(index, ~index) for index in indices])
            inputs = self.preparation.inputs(squares, augment=self.seed is not None)
        return [
            {"pixel_values": pixels, "labels": IGNORED_LABEL if index < 0 else self.labels[index]}
            for pixels, index in zip(inputs, indices, strict=True)
        ]

    def squares(self) -> np.ndarray:
        """All images, before they are shifted and flipped."""
        return self._read(list(range(len(self))))

    def _read(self, indices: list[int]) -> np.ndarray:
        squares = self._squares if self._keeps_squares else {}
        if missing := [index for index in indices if index not in squares]:
            batch = self.rows[missing]
            for index, image, row in zip(missing, batch["image"], batch["row"], strict=True):
                squares[index] = self.preparation.square(decode(image, row), augment=self.seed is not None)
        return np.stack([squares[index] for index in indices])


def decode(stored: dict[str, Any] | None, row: int) -> Image.Image:
    stored = stored or {"path": None, "bytes": b""}
    try:
        with Image.open(stored["path"] if stored["bytes"] is None else io.BytesIO(stored["bytes"])) as image:
            return to_rgb(ImageOps.exif_transpose(image))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise DataError(f"cannot read the image {stored['path'] or f'in row {row}'}: {error}") from error


def to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I"):  # 16-bit grey, which `convert` would clip to white
        image = image.convert("I").point(lambda value: value / 257).convert("L")
    if image.has_transparency_data:  # what lies under a transparent pixel is arbitrary
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")
