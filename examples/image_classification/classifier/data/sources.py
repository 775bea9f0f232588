"""Loads the splits of a data set, from the Hub or from a folder."""

import glob
import os
from collections import Counter
from pathlib import Path

import datasets
import pyarrow as pa
from PIL import Image

from .class_folders import label_images
from .errors import DataError
from .folders import Folder, scan
from .metadata import image_columns, is_metadata, listed_images, read_metadata, split_metadata
from .parquet import split_parquet_files
from .split_folders import find_split_folders

Rows = datasets.Dataset | datasets.IterableDataset
# Pillow knows the last four too, but they hold other things than one image.
IMAGE_SUFFIXES = tuple(
    {suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN}
    - {".h5", ".hdf", ".mpg", ".mpeg"}
)
ARCHIVE_SUFFIXES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar")


def load_source(
    name: str, config: str | None, class_folder: str | None, *, streaming: bool
) -> tuple[dict[str, Rows], dict[str, int]]:
    """The splits, and the number of files in each folder that none of them holds."""
    path = Path(name).expanduser()
    if not path.is_dir() and (path.exists() or path.is_absolute() or name.startswith(".")):
        raise DataError(f"{name} is not a folder.")
    try:
        if not path.is_dir():
            return datasets.load_dataset(name, config, streaming=streaming), {}
        # Not by `datasets`' own rules, which take a word anywhere in a path for a split.
        root = scan(path.resolve())
        if (parquet := root.only(is_parquet)).all_files():
            return load_parquet(parquet, streaming=streaming)
        # An image folder is read in place anyway. As a stream it would come sorted by class.
        if tables := read_metadata(root, is_image):
            return load_listed_images(root, tables)
        return load_class_folders(root, class_folder)
    except UnicodeEncodeError as error:
        raise DataError(f"the name {error.object!a} is not in UTF-8. Rename it.") from error
    except (OSError, ValueError, pa.ArrowException, datasets.exceptions.DatasetsError) as error:
        raise DataError(f"cannot load {name}: {error.__cause__ or error}") from error


def is_parquet(file: str) -> bool:
    return file.lower().endswith(".parquet") and not is_metadata(file)


def is_image(file: str) -> bool:
    return file.lower().endswith(IMAGE_SUFFIXES)


def load_parquet(root: Folder, *, streaming: bool) -> tuple[dict[str, Rows], dict[str, int]]:
    splits = split_parquet_files(root)
    patterns = {split: [glob.escape(file) for file in files] for split, files in splits.items()}
    used = {file for files in splits.values() for file in files}
    return datasets.load_dataset("parquet", data_files=patterns, streaming=streaming), left_out(root, used)


def load_listed_images(root: Folder, tables: dict[Path, pa.Table]) -> tuple[dict[str, Rows], dict[str, int]]:
    splits, used = {}, set()
    for split, table in split_metadata(root, tables).items():
        rows = datasets.Dataset(table.replace_schema_metadata())
        for column in image_columns(table):
            name = column.removesuffix("file_name").removesuffix("_") or "image"
            rows = rows.remove_columns([name] if name in rows.features else []).rename_column(column, name)
            rows = rows.cast_column(name, datasets.Image())
        splits[split] = rows
        used.update(listed_images(table))
    return splits, left_out(root.only(is_image), used)


def load_class_folders(root: Folder, class_folder: str | None) -> tuple[dict[str, Rows], dict[str, int]]:
    images = root.only(is_image)
    if not images.all_files():
        archive = next((file for file in root.all_files() if file.lower().endswith(ARCHIVE_SUFFIXES)), None)
        raise ValueError("it has no images and no parquet files." + (f" Unpack {archive} first." if archive else ""))
    labelled = label_images(find_split_folders(images, class_folder), class_folder)
    # Of all splits, so that a class has one number in each.
    classes = datasets.ClassLabel(names=sorted({label for labels in labelled.values() for label in labels.values()}))
    numbers = {name: number for number, name in enumerate(classes.names)}
    splits = {}
    for split, labels in labelled.items():
        rows = datasets.Dataset.from_dict({"image": list(labels), "label": [numbers[n] for n in labels.values()]})
        splits[split] = rows.cast_column("image", datasets.Image()).cast_column("label", classes)
    return splits, left_out(images, {file for labels in labelled.values() for file in labels})


def left_out(root: Folder, used: set[str]) -> dict[str, int]:
    """Counted by the outermost folder that is unused as a whole."""
    counts: Counter[str] = Counter()

    def count(folder: Folder) -> None:
        place = os.path.relpath(folder.path, root.path)
        if used.isdisjoint(folder.all_files()):
            counts[place] = len(folder.all_files())
            return
        counts[place] = sum(file not in used for file in folder.files)
        for subfolder in folder.subfolders:
            count(subfolder)

    count(root)
    return dict(+counts)
