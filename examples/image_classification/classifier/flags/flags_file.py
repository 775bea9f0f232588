"""A JSON or YAML file that stands for flags."""

import json
import sys
from functools import partial
from pathlib import Path

import yaml


class FlagsLoader(yaml.SafeLoader):
    """Reads numbers as a flag would. YAML itself takes 12:00 in base 60, as 720, and 0100 in base 8, as 64."""

    def construct_number(self, node: yaml.ScalarNode) -> int | float | str:
        if ":" in node.value:
            return node.value
        if node.value.isdecimal():
            return int(node.value)
        return yaml.SafeLoader.yaml_constructors[node.tag](self, node)


FlagsLoader.add_constructor("tag:yaml.org,2002:int", FlagsLoader.construct_number)
FlagsLoader.add_constructor("tag:yaml.org,2002:float", FlagsLoader.construct_number)
load_yaml = partial(yaml.load, Loader=FlagsLoader)
PARSERS = {".json": json.loads, ".yaml": load_yaml, ".yml": load_yaml}


def command_line() -> list[str]:
    """The flags. A first argument that names a JSON or YAML file stands for the flags in it; later ones win."""
    flags = sys.argv[1:]
    if not flags or Path(flags[0]).suffix.lower() not in PARSERS or flags[0].startswith("-"):
        return flags
    return flags_in(Path(flags[0])) + flags[1:]


def flags_in(path: Path) -> list[str]:
    text = read_text(path)
    try:
        options = PARSERS[path.suffix.lower()](text)
    except (ValueError, yaml.YAMLError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    if not isinstance(options, dict):
        raise ValueError(f"{path} must map the names of flags to their values.")
    flags = []
    for name, value in options.items():
        if isinstance(value, dict):
            flags += [f"--{name}", json.dumps(value)]
        elif value is not None:
            # YAML reads the strategy `no` as false.
            value = "no" if value is False and str(name).endswith("_strategy") else value
            flags += [f"--{name}", *map(str, value if isinstance(value, list) else [value])]
    return flags


def read_text(path: Path) -> str:
    content = path.read_bytes()
    encoding = json.detect_encoding(content)  # UTF-8, -16 or -32, by the byte-order mark or the zero bytes
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        if not encoding.startswith("utf-8"):
            raise ValueError(f"cannot read {path}: it begins as {encoding.upper()}, but {error.reason}.") from error
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path} is not in UTF-8: line {line} has the byte {error.object[error.start]:#x}. "
            "It seems to be in a legacy code page, such as Windows-1252. Save it as UTF-8."
        ) from error
