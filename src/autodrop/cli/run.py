"""`autodrop run`. It splits its words itself, since argparse would read, and even drop, some of the program's."""

import argparse
import re
from collections.abc import Callable
from dataclasses import fields
from functools import partial

from ..config import FIRST_RARE_OPTION, AutoDropConfig, is_flag_word
from . import launch
from .command import find_command, run_command
from .program import run_module, run_script

HELP = "run a Python program, with AutoDrop added to each Trainer that it builds"
USAGE = """autodrop run [OPTIONS] SCRIPT.py [ARGS ...]
       autodrop run [OPTIONS] -m MODULE [ARGS ...]
       autodrop run [OPTIONS] COMMAND [ARGS ...]"""


def is_local_rank(word: str) -> bool:
    """The launchers `deepspeed` and `torch.distributed.launch` put this flag ahead of all other words."""
    return re.fullmatch(r"--local[-_]rank=\d+", word) is not None


def run(words: list[str], launcher_flags: list[str]) -> None:
    """The program gets `launcher_flags` first, as it would from the launcher itself."""
    parser, flags = _parser()
    options, program = split(parser, words, flags)
    try:
        AutoDropConfig(**vars(options))
    except ValueError as error:
        parser.error(str(error).removeprefix("AutoDrop: "))
    start(parser, program, launcher_flags, partial(launch.begin, vars(options)))


def split(
    parser: argparse.ArgumentParser, words: list[str], flags: dict[str, bool]
) -> tuple[argparse.Namespace, list[str]]:
    """Into our options and the program. `flags` are those that need no value, and whether each may have one."""
    count = _count_options(words, flags)
    options, program = parser.parse_args(words[:count]), words[count:]
    return options, program[program[:1] == ["--"] :]


def start(
    parser: argparse.ArgumentParser, program: list[str], launcher_flags: list[str], begin: Callable[[], None]
) -> None:
    if program in ([], ["-m"]):
        parser.error("name a script, a command, or a module after -m.")
    if program[0] == "-m":
        run_module(program[1], [*launcher_flags, *program[2:]], begin)
    elif command := find_command(program[0]):
        begin()
        run_command([command, *launcher_flags, *program[1:]])
    else:
        run_script(program[0], [*launcher_flags, *program[1:]], begin)


def _parser() -> tuple[argparse.ArgumentParser, dict[str, bool]]:
    parser = argparse.ArgumentParser(
        "autodrop run", USAGE, HELP, allow_abbrev=False, argument_default=argparse.SUPPRESS
    )
    flags = {"-h": False, "--help": False}
    add = parser.add_argument_group("everyday options").add_argument
    for option in fields(AutoDropConfig):
        if option.name == FIRST_RARE_OPTION:
            add = parser.add_argument_group("rarer options").add_argument
        names, description = _spellings(option.name), option.metadata["help"]
        if option.type in (bool, bool | None):
            add(*names, nargs="?", const=True, metavar="true|false", help=description)
            flags |= dict.fromkeys(names, True)
        else:
            add(*names, metavar="VALUE", help=description)
        if option.default is True or option.type == bool | None:  # as HfArgumentParser spells it
            names = _spellings(f"no_{option.name}")
            add(*names, dest=option.name, action="store_false", help=f"As --{option.name} false.")
            flags |= dict.fromkeys(names, False)
    return parser, flags


def _spellings(name: str) -> list[str]:
    return list(dict.fromkeys([f"--{name}", f"--{name.replace('_', '-')}"]))


def _count_options(words: list[str], flags: dict[str, bool]) -> int:
    """The number of words ahead of the program."""
    count = 0
    while count < len(words) and (word := words[count]).startswith("-") and word not in ("-m", "--"):
        following = words[count + 1 : count + 2]
        has_value = flags[word] and any(map(is_flag_word, following)) if word in flags else "=" not in word
        count += 1 + has_value
    return count
