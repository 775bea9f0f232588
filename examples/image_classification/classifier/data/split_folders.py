"""Tells the folders of splits from those of classes, by what they hold and not by their names alone."""

from .errors import DataError
from .folders import Folder, names_of
from .split_names import is_only_a_split, read_name, split_in

EVALUATION_SPLITS = ("validation", "test")


def find_split_folders(root: Folder, class_folder: str | None) -> dict[str, Folder]:
    """For each split that has labels, the folder whose subfolders are its classes."""
    top = root.unwrapped()
    if has_splits_inside_classes(top):
        return splits_inside_classes(top)
    trains = [folder for folder in named(top, "train") if holds_classes(folder)]
    if not trains:
        check_that_all_are_classes(root, top)
        return {"train": top}

    splits = {"train": the_one(trains, "train").unwrapped()}
    classes = {folder.name.casefold() for folder in class_candidates(splits["train"])}
    for split in EVALUATION_SPLITS:
        try:
            if labelled := [folder for folder in named(top, split) if with_classes(folder, classes)]:
                splits[split] = with_classes(the_one(labelled, split), classes)
        except DataError:
            if "validation" not in splits:  # beside one, a doubtful test folder is not needed, and is left out
                raise
    unknown = [folder for folder in top.subfolders if split_in(folder.name) is None]
    if not unknown or any(named(top, split) for split in EVALUATION_SPLITS):
        return splits
    if class_folder == "outer":
        return {"train": top}
    raise DataError(
        f"cannot tell whether {trains[0].path} is a split or a class: it has subfolders, and beside it are "
        f"{names_of(unknown)}. If it is a split, give it as --dataset_name, or name the folder to evaluate on "
        "'validation'. If it is a class, give --class_folder outer."
    )


def named(parent: Folder, split: str) -> list[Folder]:
    return [folder for folder in parent.subfolders if split_in(folder.name) == split]


def holds_classes(folder: Folder) -> bool:
    return not folder.unwrapped().is_flat()


def class_candidates(train: Folder) -> list[Folder]:
    """Its subfolders, and those further down that are more than a wrapping such as Tiny ImageNet's `images`."""
    branching = (folder for folder in train.descendants() if len(folder.subfolders) > 1)
    return [subfolder for folder in (train, *branching) for subfolder in folder.subfolders]


def the_one(folders: list[Folder], split: str) -> Folder:
    if len(folders) > 1:
        raise DataError(
            f"{folders[0].path.parent} has several folders that could be the {split} split: {names_of(folders)}. "
            "Merge them, or rename all but one."
        )
    return folders[0]


def with_classes(folder: Folder, classes: set[str]) -> Folder | None:
    """The folder, or the one that it wraps, that holds the classes of an evaluation split. It may have only one."""

    def holds_a_class(parent: Folder) -> bool:
        return any(subfolder.name.casefold() in classes for subfolder in parent.subfolders)

    chain = [folder]
    while chain[-1].is_wrapper():
        chain.append(chain[-1].subfolders[0])
    found = next((link for link in reversed(chain) if holds_a_class(link) and not link.is_flat()), None)
    if found is None and holds_classes(folder):
        raise DataError(
            f"none of the folders in {chain[-1].path} ({names_of(chain[-1].subfolders)}) is a class of the train "
            "split. Give them the same names, or move that folder away."
        )
    return found


def check_that_all_are_classes(root: Folder, top: Folder) -> None:
    """Refuses what looks like splits, which would otherwise be trained on together."""
    if top.is_flat():
        raise DataError(
            f"{top.path} has images, and not a folder for each of two or more classes. "
            "Sort them into such folders, or give their labels in a metadata.csv with the columns file_name and label."
        )
    if are_named_as_splits(top.subfolders):
        train = next((folder.path for folder in named(top, "train")), None)
        raise DataError(
            f"{names_of(top.subfolders)} in {top.path} are named like splits, but "
            + (f"{train} has no folder for each of two or more classes." if train else "there is no train split.")
        )
    check_wrappers(root, top)
    for folder in top.subfolders:
        if split_in(folder.name) in EVALUATION_SPLITS and is_split_like(folder, top):
            raise DataError(f"{top.path} has the split {folder.name}, and no train split with a folder for each class.")


def check_wrappers(root: Folder, top: Folder) -> None:
    """Refuses to train on a test split, where it is the only folder."""
    splits = list(filter(is_only_a_split, top.path.relative_to(root.path).parts))
    if splits and split_in(splits[-1]) != "train":
        raise DataError(f"{root.path} has no train split, only {splits[-1]}.")


def is_split_like(folder: Folder, parent: Folder) -> bool:
    """A class such as test_tube may have subfolders too, but not those of its neighbours."""
    ours = {subfolder.name for subfolder in folder.unwrapped().subfolders}
    theirs = {sub.name for other in parent.subfolders if other is not folder for sub in other.unwrapped().subfolders}
    return holds_classes(folder) and (is_only_a_split(folder.name) or bool(ours & theirs))


def are_named_as_splits(folders: list[Folder]) -> bool:
    """True of seg_train and seg_test, and not of toy_train and test_tube."""
    splits, others = zip(*(read_name(folder.name) for folder in folders), strict=True)
    return None not in splits and len(set(splits)) > 1 and all(words == others[0] for words in others)


def has_splits_inside_classes(top: Folder) -> bool:
    """As in cat/train, cat/test, dog/train and dog/test."""
    inner = [subfolder.name for folder in top.subfolders for subfolder in folder.subfolders]
    return (
        bool(inner)
        and all(map(is_only_a_split, inner))
        and all(named(folder, "train") and not folder.is_flat() for folder in top.subfolders)
        and not are_named_as_splits(top.subfolders)
    )


def splits_inside_classes(top: Folder) -> dict[str, Folder]:
    splits = {}
    for split in ("train", *EVALUATION_SPLITS):
        parts = {folder.path: named(folder, split) for folder in top.subfolders}
        if classes := [Folder(path, the_one(found, split).all_files(), []) for path, found in parts.items() if found]:
            splits[split] = Folder(top.path, [], classes)
    return splits
