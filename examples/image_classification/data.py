"""Finds, decodes and augments the images."""

import io
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import datasets
import evaluate
import torch
from arguments import DataArguments
from PIL import Image, ImageOps
from torchvision import transforms

# CIFAR's channel statistics.
MEAN = [value / 255 for value in (125.3, 123.0, 113.9)]
DEVIATION = [value / 255 for value in (63.0, 62.1, 66.7)]
LABEL_COLUMNS = ("label", "labels", "fine_label")


class DataError(Exception):
    """The data cannot be used, for a reason that the message gives."""


class Images(torch.utils.data.Dataset):
    """Augments by seed, epoch and row, and not by the global generator, so that a resumed run sees the same images."""

    def __init__(self, rows: datasets.Dataset, class_ids: dict[Any, int], transform: Any, seed: int) -> None:
        self.rows = rows
        self.class_ids = class_ids
        self.transform = transform
        self.seed = seed
        self._epoch = torch.zeros((), dtype=torch.int64).share_memory_()  # so that persistent workers see it change

    def set_epoch(self, epoch: int) -> None:
        self._epoch.fill_(epoch)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: list[int]) -> list[dict[str, Any]]:
        batch = self.rows[indices]
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(zlib.crc32(f"{self.seed} {int(self._epoch)} {indices[0]}".encode()))
            return [
                {"pixel_values": self.transform(decode(image, row)), "labels": self.class_ids[label]}
                for image, label, row in zip(batch["image"], batch["label"], batch["row"], strict=True)
            ]


@dataclass
class Splits:
    train: Images
    eval: Images
    class_names: list[str]


def load_splits(args: DataArguments, seed: int) -> Splits:
    loaded = load_dataset(args)
    if "train" not in loaded:
        raise DataError(f"{args.dataset_name} has no train split, only {', '.join(loaded)}.")
    features = loaded["train"].features
    image_column = find_column(features, "image", args.image_column_name, (), is_image)
    label_column = find_column(features, "label", args.label_column_name, LABEL_COLUMNS, is_class)

    def tidy(rows: datasets.Dataset) -> datasets.Dataset:
        rows = rows.select_columns([image_column, label_column])
        rows = rows.rename_columns({image_column: "image", label_column: "label"})
        return rows.cast_column("image", datasets.Image(decode=False)).add_column("row", range(len(rows)))

    train = tidy(loaded["train"])
    # The test split of some data sets, ImageNet among them, has no labels.
    held_out = [name for name in ("validation", "test") if name in loaded and has_labels(loaded[name], label_column)]
    if held_out:
        evaluation = tidy(loaded[held_out[0]])
    else:
        train, evaluation = train.train_test_split(args.train_val_split, seed=seed).values()
    class_ids, class_names = find_classes(train, evaluation)

    square = [transforms.Resize(args.image_size), transforms.CenterCrop(args.image_size)]
    augment = [transforms.RandomCrop(args.image_size, padding=args.image_size // 8), transforms.RandomHorizontalFlip()]
    normalize = [transforms.ToTensor(), transforms.Normalize(MEAN, DEVIATION)]
    return Splits(
        Images(part(train, args.max_train_samples), class_ids, transforms.Compose(square + augment + normalize), seed),
        Images(part(evaluation, args.max_eval_samples), class_ids, transforms.Compose(square + normalize), seed),
        class_names,
    )


def load_dataset(args: DataArguments) -> datasets.DatasetDict:
    path = Path(args.dataset_name).expanduser()
    if not path.is_dir() and (path.exists() or path.is_absolute() or args.dataset_name.startswith(".")):
        raise DataError(f"{args.dataset_name} is not a folder.")
    try:
        if not path.is_dir():
            return datasets.load_dataset(args.dataset_name, args.dataset_config_name)
        # By its files and not by its name, which `datasets` would take for a loader's or a cached data set's.
        kind = "parquet" if any(path.rglob("*.parquet")) else "imagefolder"
        return datasets.load_dataset(kind, data_dir=str(path.resolve()))
    except (OSError, ValueError, datasets.exceptions.DatasetsError) as error:
        raise DataError(f"cannot load {args.dataset_name}: {error.__cause__ or error}") from error


def is_image(feature: Any) -> bool:
    return isinstance(feature, datasets.Image) or (isinstance(feature, dict) and "bytes" in feature)


def is_class(feature: Any) -> bool:
    return isinstance(feature, datasets.ClassLabel)


def find_column(features: datasets.Features, role: str, given: str | None, usual: tuple[str, ...], fits: Any) -> str:
    if given is not None:
        found = [given] if given in features else []
    else:
        found = [name for name in usual if name in features][:1] or [n for n, kind in features.items() if fits(kind)]
    if len(found) != 1:
        problem = f"there is no column {given!r}" if given else f"cannot tell which column holds the {role}s"
        raise DataError(f"{problem}. The columns are {', '.join(features)}; name one with --{role}_column_name.")
    return found[0]


def has_labels(rows: datasets.Dataset, column: str) -> bool:
    return column in rows.column_names and bool(set(rows.unique(column)) - {None, -1})


def find_classes(train: datasets.Dataset, evaluation: datasets.Dataset) -> tuple[dict[Any, int], list[str]]:
    """The class number of each value in the label column, and the classes' names."""
    values = {*train["label"], *evaluation["label"]}
    feature = train.features["label"]
    if None in values or (is_class(feature) and -1 in values):
        raise DataError("some rows have no label.")
    if is_class(feature):
        return {index: index for index in range(feature.num_classes)}, list(feature.names)
    return {value: index for index, value in enumerate(sorted(values))}, [str(value) for value in sorted(values)]


def part(rows: datasets.Dataset, size: int | None) -> datasets.Dataset:
    # At random, since an image folder is sorted by class.
    return rows if size is None or size >= len(rows) else rows.shuffle(0, keep_in_memory=True).select(range(size))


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


def load_metric() -> evaluate.EvaluationModule:
    # In memory, so that runs side by side do not contend for one cache file.
    return evaluate.load(str(Path(__file__).with_name("accuracy.py")), keep_in_memory=True)
