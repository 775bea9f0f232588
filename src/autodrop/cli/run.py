"""`autodrop run`. It splits its words itself, since argparse would read, and even drop, some of the program's."""

import argparse
from dataclasses import fields

from ..config import AutoDropConfig, is_flag_word
from .injection import Injection
from .program import run_module, run_script

HELP = "run a Python program, with AutoDrop added to each Trainer that it builds"
USAGE = "autodrop run [OPTIONS] SCRIPT.py [ARGS ...]\n       autodrop run [OPTIONS] -m MODULE [ARGS ...]"


def run(words: list[str]) -> None:
    parser, flags = _parser()
    count = _count_options(words, flags)
    options, program = vars(parser.parse_args(words[:count])), words[count:]
    try:
        config = AutoDropConfig(**options)
    except ValueError as error:
        parser.error(str(error).removeprefix("AutoDrop: "))
    if program[:1] == ["--"]:
        del program[0]
    if program in ([], ["-m"]):
        parser.error("name a script, or a module after -m.")
    injection = Injection(config, has_options=bool(options))
    if program[0] == "-m":
        run_module(program[1], program[2:], injection.start)
    else:
        run_script(program[0], program[1:], injection.start)


def _parser() -> tuple[argparse.ArgumentParser, dict[str, bool]]:
    """Also returns the options that need no value, and whether each may have one."""
    parser = argparse.ArgumentParser(
        "autodrop run", USAGE, HELP, allow_abbrev=False, argument_default=argparse.SUPPRESS
    )
    flags = {"-h": False, "--help": False}
    for option in fields(AutoDropConfig):
        names, description = _spellings(option.name), option.metadata["help"]
        if isinstance(option.default, bool):
            parser.add_argument(*names, nargs="?", const=True, metavar="true|false", help=description)
            flags |= dict.fromkeys(names, True)
        else:
            parser.add_argument(*names, metavar="VALUE", help=description)
        if option.default is True:  # as HfArgumentParser spells it
            names = _spellings(f"no_{option.name}")
            parser.add_argument(*names, dest=option.name, action="store_false", help=f"As --{option.name} false.")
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
