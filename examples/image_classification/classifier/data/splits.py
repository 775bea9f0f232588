"""Finds the splits, columns and classes of a data set."""

from dataclasses import dataclass
from typing import Any

import datasets
from transformers import TrainingArguments

from ..flags.arguments import DataArguments
from .errors import DataError
from .images import Images, Preparation
from .metadata import LABEL_COLUMNS
from .sources import Rows, load_source
from .split_folders import EVALUATION_SPLITS
from .streaming import StreamedImages
from .summary import summarize_data


@dataclass
class LabelledRows:
    """Rows with the columns `image`, which is not decoded, and `label`."""

    train: Rows
    eval: Rows
    lengths: tuple[int, int]
    class_ids: dict[Any, int]
    class_names: list[str]
    summary: str


@dataclass
class Splits:
    train: Images | StreamedImages
    eval: Images | StreamedImages
    class_names: list[str]
    summary: str


def load_rows(args: DataArguments, seed: int, evaluate_on: tuple[str, ...] = EVALUATION_SPLITS) -> LabelledRows:
    """Evaluation gets the first of `evaluate_on` that has labels, or else a share of the train split."""
    loaded, left_out = load_source(
        args.dataset_name, args.dataset_config_name, args.class_folder, streaming=args.streaming
    )
    if "train" not in loaded:
        raise DataError(f"{args.dataset_name} has no train split, only {', '.join(loaded)}.")
    features = loaded["train"].features
    if features is None:
        raise DataError(f"{args.dataset_name} does not declare its columns, so it cannot be streamed.")
    image_column = find_column(features, "image", args.image_column_name, (), is_image)
    label_column = find_column(features, "label", args.label_column_name, LABEL_COLUMNS, is_class)

    def tidy(rows: Rows) -> Rows:
        # First, or a stream would decode each image before the other steps.
        rows = rows.cast_column(image_column, datasets.Image(decode=False))
        rows = rows.select_columns([image_column, label_column])
        names = {old: new for old, new in ((image_column, "image"), (label_column, "label")) if old != new}
        rows = rows.rename_columns(names) if names else rows
        return rows if is_stream(rows) else rows.add_column("row", range(len(rows)))

    # The test split of some data sets, ImageNet among them, has no labels.
    candidates = ((n, tidy(loaded[n])) for n in evaluate_on if label_column in getattr(loaded.get(n), "features", ()))
    eval_name, evaluation = next((pair for pair in candidates if has_labels(pair[1])), ("held out of train", None))
    train = tidy(loaded["train"])
    if is_stream(train):
        if evaluation is None:
            raise DataError(f"{args.dataset_name} has no labelled validation or test split, which --streaming needs.")
        train, train_length = first_rows(train, args.max_train_samples)
        evaluation, eval_length = first_rows(evaluation, args.max_eval_samples)
        classes = find_classes(train, evaluation)
    else:
        if evaluation is None:
            train, evaluation = train.train_test_split(args.train_val_split, seed=seed).values()
        classes = find_classes(train, evaluation)
        train_length, eval_length = len(train), len(evaluation)
    unused = [name for name in loaded if name not in ("train", eval_name)]
    summary = summarize_data({"train": train_length, eval_name: eval_length}, unused, classes[1], left_out)
    return LabelledRows(train, evaluation, (train_length, eval_length), *classes, summary)


def load_splits(args: DataArguments, seed: int, shares: list[int] | None = None, threads: int = 1) -> Splits:
    """`shares` and `threads` are for a stream: see `StreamedImages`."""
    rows, preparation = load_rows(args, seed), Preparation(args.augmentation, args.image_size)
    if is_stream(rows.train):
        train = StreamedImages(
            rows.train, rows.lengths[0], rows.class_ids, preparation, seed, shares=shares, threads=threads
        )
        evaluation = StreamedImages(rows.eval, rows.lengths[1], rows.class_ids, preparation, None, threads=threads)
    else:
        train = Images(part(rows.train, args.max_train_samples), rows.class_ids, preparation, seed)
        evaluation = Images(part(rows.eval, args.max_eval_samples), rows.class_ids, preparation, seed=None)
    return Splits(train, evaluation, rows.class_names, rows.summary)


def load_for(data_args: DataArguments, args: TrainingArguments, shares: list[int] | None) -> Splits:
    splits = load_splits(data_args, args.seed, shares, threads=max(1, args.dataloader_num_workers))
    if isinstance(splits.train, StreamedImages):
        args.dataloader_num_workers = min(1, args.dataloader_num_workers)  # one reader, with that many threads
    if args.process_index == 0:
        print(splits.summary)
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
