"""Which split a name could stand for. Whether it does, the folders around it decide."""

import re

SPLIT_WORDS = {
    "train": "train|training",
    "validation": "val|valid|validate|validation|dev",
    "test": "test|tests|testing|eval|evaluation",
    "unlabelled": "pred|predict|predictions?|unlabell?ed",
}
FILLERS = "data|dataset|images?|imgs?|sets?|split"


def read_name(name: str) -> tuple[str | None, list[str]]:
    """The split and the other words: seg_train gives ("train", ["seg"]), and TestSet2 gives ("test", [])."""
    splits, others = set(), []
    for word in re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()):
        if found := {split for split, words in SPLIT_WORDS.items() if re.fullmatch(f"({words})({FILLERS})?", word)}:
            splits |= found
        elif not re.fullmatch(FILLERS, word):
            others.append(word)
    return (splits.pop() if len(splits) == 1 else None), others


def split_in(name: str) -> str | None:
    return read_name(name)[0]


def is_only_a_split(name: str) -> bool:
    split, others = read_name(name)
    return split is not None and not others
