"""Which operators run on Apple's GPUs, by the table that torch itself is generated from."""

from functools import cache
from pathlib import Path

import torchgen
import yaml

TABLE = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"


@cache
def operators_without_kernel():
    """Names such as "aten::take". One that names no back end is made of other operators, and runs anywhere."""
    entries = yaml.load(TABLE.read_bytes(), yaml.CSafeLoader)
    back_ends = {name_of(entry): ",".join(entry.get("dispatch", ())) for entry in entries}
    missing = set()
    for entry in entries:
        listed = back_ends[name_of(entry)] + back_ends.get(entry.get("structured_delegate"), "")
        if listed and "MPS" not in listed and "Composite" not in listed:
            missing.add(f"aten::{name_of(entry)}")
    return missing


def name_of(entry):
    return entry["func"].partition("(")[0]
