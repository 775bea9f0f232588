"""Finds the splits, columns and classes of a data set."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import datasets
from transformers import TrainingArguments

from ..flags.arguments import DataArguments
from .images import DataError, Images, Preparation
from .streaming import StreamedImages

LABEL_COLUMNS = ("label", "labels", "fine_label")


@dataclass
class Splits:
    train: Images | StreamedImages
    eval: Images | StreamedImages
    class_names: list[str]


def load_splits(args: DataArguments, seed: int, shares: list[int] | None = None, threads: int = 1) -> Splits:
    """`shares` and `threads` are for a stream: see `StreamedImages`."""
    loaded = load_dataset(args)
    if "train" not in loaded:
        raise DataError(f"{args.dataset_name} has no train split, only {', '.join(loaded)}.")
    features = loaded["train"].features
    if features is None:
        raise DataError(f"{args.dataset_name} does not declare its columns, so it cannot be streamed.")
    image_column = find_column(features, "image", args.image_column_name, (), is_image)
    label_column = find_column(features, "label", args.label_column_name, LABEL_COLUMNS, is_class)

    def tidy(rows: Any) -> Any:
        # First, or a stream would decode each image before the other steps.
        rows = rows.cast_column(image_column, datasets.Image(decode=False))
        rows = rows.select_columns([image_column, label_column])
        names = {old: new for old, new in ((image_column, "image"), (label_column, "label")) if old != new}
        rows = rows.rename_columns(names) if names else rows
        return rows if is_stream(rows) else rows.add_column("row", range(len(rows)))

    # The test split of some data sets, ImageNet among them, has no labels.
    candidates = (
        tidy(loaded[n]) for n in ("validation", "test") if label_column in getattr(loaded.get(n), "features", ())
    )
    train, evaluation = tidy(loaded["train"]), next(filter(has_labels, candidates), None)
    preparation = Preparation(args.augmentation, args.image_size)
    if is_stream(train):
        if evaluation is None:
            raise DataError(f"{args.dataset_name} has no labelled validation or test split, which --streaming needs.")
        train, train_length = first_rows(train, args.max_train_samples)
        evaluation, eval_length = first_rows(evaluation, args.max_eval_samples)
        class_ids, class_names = find_classes(train, evaluation)
        return Splits(
            StreamedImages(train, train_length, class_ids, preparation, seed, shares=shares, threads=threads),
            StreamedImages(evaluation, eval_length, class_ids, preparation, seed=None, threads=threads),
            class_names,
        )

    if evaluation is None:
        train, evaluation = train.train_test_split(args.train_val_split, seed=seed).values()
    class_ids, class_names = find_classes(train, evaluation)
    return Splits(
        Images(part(train, args.max_train_samples), class_ids, preparation, seed),
        Images(part(evaluation, args.max_eval_samples), class_ids, preparation, seed=None),
        class_names,
    )


def load_dataset(args: DataArguments) -> datasets.DatasetDict | datasets.IterableDatasetDict:
    path = Path(args.dataset_name).expanduser()
    if not path.is_dir() and (path.exists() or path.is_absolute() or args.dataset_name.startswith(".")):
        raise DataError(f"{args.dataset_name} is not a folder.")
    try:
        if not path.is_dir():
            return datasets.load_dataset(args.dataset_name, args.dataset_config_name, streaming=args.streaming)
        # By its files and not by its name, which `datasets` would take for a loader's or a cached data set's.
        kind = "parquet" if any(path.rglob("*.parquet")) else "imagefolder"
        # An image folder is read in place anyway. As a stream it would come sorted by class.
        return datasets.load_dataset(kind, data_dir=str(path.resolve()), streaming=args.streaming and kind == "parquet")
    except (OSError, ValueError, datasets.exceptions.DatasetsError) as error:
        raise DataError(f"cannot load {args.dataset_name}: {error.__cause__ or error}") from error


def load_for(data_args: DataArguments, args: TrainingArguments, shares: list[int] | None) -> Splits:
    splits = load_splits(data_args, args.seed, shares, threads=max(1, args.dataloader_num_workers))
    if isinstance(splits.train, StreamedImages):
        args.dataloader_num_workers = min(1, args.dataloader_num_workers)  # one reader, with that many threads
    return splits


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


def is_stream(rows: Any) -> bool:
    return isinstance(rows, datasets.IterableDataset)


def has_labels(rows: Any) -> bool:
    labels = [row["label"] for row in rows.take(1)] if is_stream(rows) else rows.unique("label")
    return bool(set(labels) - {None, -1})


def find_classes(train: Any, evaluation: Any) -> tuple[dict[Any, int], list[str]]:
    """The class number of each value in the label column, and the classes' names."""
    feature = train.features["label"]
    if is_stream(train):  # which checks its labels as they come
        values = set() if is_class(feature) else {row["label"] for rows in (train, evaluation) for row in rows}
    else:
        values = {*train.unique("label"), *evaluation.unique("label")}
    if None in values or (is_class(feature) and -1 in values):
        raise DataError("some rows have no label.")
    if is_class(feature):
        return {index: index for index in range(feature.num_classes)}, list(feature.names)
    return {value: index for index, value in enumerate(sorted(values))}, [str(value) for value in sorted(values)]


def part(rows: datasets.Dataset, size: int | None) -> datasets.Dataset:
    # At random, since an image folder is sorted by class.
    return rows if size is None or size >= len(rows) else rows.shuffle(0, keep_in_memory=True).select(range(size))


def first_rows(rows: datasets.IterableDataset, size: int | None) -> tuple[datasets.IterableDataset, int]:
    """A stream and its length. Where the data set does not state that, it is read once to count."""
    stated = (rows.info.splits or {}).get(str(rows.split))
    rows = rows if size is None else rows.take(size)
    if stated is None or not stated.num_examples:
        return rows, sum(1 for _ in rows)
    return rows, min(stated.num_examples, size or stated.num_examples)
