"""Labels images by the folders that they are in."""

import unicodedata

from .errors import DataError
from .folders import Folder, names_of
from .split_names import is_only_a_split, split_in


def label_images(splits: dict[str, Folder], class_folder: str | None) -> dict[str, dict[str, str]]:
    """For each split, the class of each image."""
    if class_folder is None:
        check_that_no_class_holds_splits(splits)
        check_that_outer_folders_are_classes(splits)
    labelled = {}
    for name, split in splits.items():
        if class_folder == "inner":
            labelled[name] = {file: folder.name for folder in split.descendants() for file in folder.files}
        else:
            labelled[name] = {file: folder.name for folder in split.subfolders for file in folder.all_files()}
    return {name: spelled_as(set(labelled["train"].values()), labels) for name, labels in labelled.items()}


def check_that_no_class_holds_splits(splits: dict[str, Folder]) -> None:
    for outer in (folder for split in splits.values() for folder in split.subfolders):
        for folder in (outer, *outer.descendants()):
            plainly_named = [inner for inner in folder.subfolders if is_only_a_split(inner.name)]
            with_classes = [inner for inner in folder.subfolders if split_in(inner.name) and not inner.is_flat()]
            if suspects := plainly_named if len(plainly_named) > 1 else with_classes:
                raise DataError(
                    f"{suspects[0].path} looks like a split, but {outer.name} lies where a class would. Give the "
                    "folder that holds the splits as --dataset_name, or --class_folder outer if it is a class."
                )


def check_that_outer_folders_are_classes(splits: dict[str, Folder]) -> None:
    """In cat/day and cat/night the class is the outer folder, and in pets/cat and pets/dog the inner one."""
    outer = [folder for split in splits.values() for folder in split.subfolders]
    certain = {plain(folder.name) for folder in outer if folder.unwrapped().is_flat()}
    doubtful = [folder for folder in outer if plain(folder.name) not in certain]
    if len({plain(folder.name) for folder in doubtful}) < len(certain):
        return
    # Folders that no two splits share, such as one for each patient, are not classes.
    train, *others = ({plain(f.name) for f in split.descendants() if f.files} for split in splits.values())
    if others and train.isdisjoint(set().union(*others)):
        return
    first = doubtful[0].unwrapped()
    raise DataError(
        f"cannot tell whether the class is {doubtful[0].name}, or each folder in {first.path} "
        f"({names_of(first.subfolders)}). Give --class_folder outer or --class_folder inner. "
        "If the outer folders are splits, name them train, validation and test."
    )


def spelled_as(classes: set[str], labels: dict[str, str]) -> dict[str, str]:
    """Cat in one split is cat in another, unless a split has both, as a data set of letters does."""
    own = set(labels.values())
    missing = {plain(name): name for name in sorted(classes - own)}
    spelling = {name: name if name in classes else missing.get(plain(name), name) for name in own}
    return {file: spelling[labels[file]] for file in sorted(labels)}


def plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()  # macOS stores accents apart from their letters
