"""Sorts parquet files into splits. A file holds many classes, so its name may give the split."""

import re
from pathlib import Path

from .errors import DataError
from .folders import Folder, names_of
from .split_folders import EVALUATION_SPLITS, check_wrappers, named
from .split_names import is_only_a_split, split_in

HUB_SHARD = re.compile(r"-\d{5}-of-\d{5}.*")


def split_parquet_files(root: Folder) -> dict[str, list[str]]:
    top = root
    while len(top.subfolders) == 1 and not top.files:
        top = top.subfolders[0]
    names = {file: name_of_split(Path(file).relative_to(top.path)) for file in sorted(top.all_files())}
    splits = {}
    for split in ("train", *EVALUATION_SPLITS):
        files = [file for file, name in names.items() if name and split_in(name) == split]
        if any(is_only_a_split(names[file]) for file in files):
            files = [file for file in files if not is_another_hub_split(Path(file), names[file])]
        if files:
            splits[split] = files
    if not splits:
        check_wrappers(root, top)
        return {"train": list(names)}
    others = [folder for folder in top.subfolders if not any(map(names.get, folder.all_files()))]
    if len(splits) == 1 and named(top, "train") and others:
        raise DataError(
            f"cannot tell whether {named(top, 'train')[0].path} is a split or a class, since beside it are "
            f"{names_of(others)}. If it is a split, give it as --dataset_name. If it is a class, rename it."
        )
    return splits


def is_another_hub_split(file: Path, name: str) -> bool:
    """As train_extra-00000-of-00001.parquet is, beside the shards of train."""
    return bool(HUB_SHARD.fullmatch(file.stem.removeprefix(name))) and not is_only_a_split(name)


def name_of_split(file: Path) -> str | None:
    """The outermost part of the path that names one."""
    return next(filter(split_in, (*file.parent.parts, HUB_SHARD.sub("", file.stem))), None)
