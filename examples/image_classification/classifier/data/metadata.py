"""Reads the files that list images and their labels, in the form that `datasets` defines."""

import codecs
import os
import re
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
from pyarrow import compute, csv, json, parquet

from .errors import DataError
from .folders import Folder, names_of
from .split_folders import EVALUATION_SPLITS, are_named_as_splits, check_wrappers, named, the_one
from .split_names import is_only_a_split, split_in

LABEL_COLUMNS = ("label", "labels", "fine_label")
SEPARATORS = ",;\t|"


def read_csv(file: BinaryIO) -> pa.Table:
    """A spreadsheet separates by the custom of its country, and may say so in a first line."""
    content = file.read()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = re.sub(rb"\A(\xef\xbb\xbf)?(sep=.)?\s*", b"", content)
    header = content.partition(b"\n")[0].decode(errors="replace")
    return csv.read_csv(
        pa.BufferReader(content),
        parse_options=csv.ParseOptions(delimiter=max(SEPARATORS, key=header.count), newlines_in_values=True),
        convert_options=csv.ConvertOptions(strings_can_be_null=True, null_values=[""]),
    )


def tidied(table: pa.Table) -> pa.Table:
    """Without the spaces and the empty rows that cannot be seen in a spreadsheet."""
    names = [name.strip() for name in table.column_names]
    usual = [re.sub(r"(\b|_)file[ _-]?name$", r"\1file_name", name.lower()) for name in names]
    names = [
        new if new.endswith("file_name") or new in LABEL_COLUMNS else old for old, new in zip(names, usual, strict=True)
    ]
    columns = [compute.utf8_trim_whitespace(one) if pa.types.is_string(one.type) else one for one in table.columns]
    is_filled = reduce(compute.or_, map(compute.is_valid, columns))
    return pa.table(columns, names=names).replace_schema_metadata(table.schema.metadata).filter(is_filled)


READERS = {"metadata.csv": read_csv, "metadata.jsonl": json.read_json, "metadata.parquet": parquet.read_table}


def is_metadata(file: str) -> bool:
    return os.path.basename(file).lower() in READERS


def image_columns(table: pa.Table) -> list[str]:
    return [name for name in table.column_names if name == "file_name" or name.endswith("_file_name")]


def read_metadata(root: Folder, is_image: Callable[[str], bool]) -> dict[Path, pa.Table]:
    """The tables that name images, with whole paths in place of those names."""
    tables = {}
    for path in map(Path, root.only(is_metadata).all_files()):
        try:
            with path.open("rb") as file:
                table = READERS[path.name.lower()](file)
            if any(pa.types.is_binary(kind) for kind in table.schema.types) and path.suffix.lower() == ".csv":
                raise ValueError("it is not in UTF-8")
        except ValueError as error:
            raise DataError(f"cannot read {path}: {error}") from error
        table = tidied(table)
        first_cells = [*table.column_names, *(str(column[0]) for column in table.columns if len(column))]
        if not image_columns(table) and any(map(is_image, first_cells)):
            raise DataError(f"{path} lists images, and has no column 'file_name'. Give their column that name.")
        for column in image_columns(table):
            paths = pa.array([whole_path(name, path) for name in table[column].to_pylist()], pa.string())
            tables[path] = table = table.set_column(table.column_names.index(column), column, paths)
    return tables


def whole_path(name: object, metadata: Path) -> str:
    path = os.path.normpath(metadata.parent / str(name).replace("\\", "/"))
    if name is None or not path.startswith(os.path.join(metadata.parent, "")):
        raise DataError(f"{metadata} lists {name!r}, which is not a file inside its folder.")
    return path


def listed_images(table: pa.Table) -> list[str]:
    return table[image_columns(table)[0]].to_pylist()


def split_metadata(root: Folder, tables: dict[Path, pa.Table]) -> dict[str, pa.Table]:
    """Each row goes to the split in whose folder its image lies."""
    listed = {image for table in tables.values() for image in listed_images(table)}
    splits = {}
    for split, folder in split_folders(root.only(listed.__contains__), list(tables)).items():
        inside = os.path.join(folder.path, "")
        parts = [
            table.filter([image.startswith(inside) for image in listed_images(table)])
            for table in tables.values()
            if len(table)
        ]
        splits[split] = pa.concat_tables([part for part in parts if len(part)], promote_options="permissive")
    return splits


def split_folders(root: Folder, metadata: list[Path]) -> dict[str, Folder]:
    if not root.all_files():
        raise DataError(f"none of the images that {metadata[0]} lists is there.")
    top = root.unwrapped()
    found = {split: named(top, split) for split in ("train", *EVALUATION_SPLITS) if named(top, split)}
    candidates = [folder for folder in top.subfolders if split_in(folder.name)]
    has_own_metadata = any(file.is_relative_to(folder.path) for file in metadata for folder in candidates)
    if has_own_metadata or (candidates and are_named_as_splits(top.subfolders)):
        return {split: the_one(folders, split) for split, folders in found.items()}
    if len({split_in(folder.name) for folder in candidates if is_only_a_split(folder.name)}) > 1:
        raise DataError(
            f"cannot tell whether {names_of(candidates)} in {top.path} are splits, since there are other folders "
            "beside them. Give each split a metadata file of its own."
        )
    check_wrappers(root, top)
    return {"train": root}
