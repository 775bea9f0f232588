"""`autodrop find`. The program rehearses in whichever process trains, and this one gives the answer."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

from ..config import seconds
from ..viewing.found import FoundRate
from ..viewing.picture_file import format_of
from ..viewing.run import printable
from . import launch, run
from .record import Record

HELP = "find the learning rate for a Python program's Trainer, and end the program without training"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--budget", metavar="TIME", help="such as 5m; it buys longer trials, and a narrower range")
    add("--json", action="store_true", help="print JSON, and send the program's own output to stderr")
    add("-o", "--output", default="autodrop-find.png", help="the picture, as PNG, SVG or PDF (default: %(default)s)")


def find(words: list[str], launcher_flags: list[str]) -> None:
    parser = argparse.ArgumentParser("autodrop find", run.USAGE.replace(" run ", " find "), HELP, allow_abbrev=False)
    add_arguments(parser)
    args, program = run.split(parser, words, dict.fromkeys(["-h", "--help", "--json"], False))
    try:
        budget = seconds("--budget", args.budget)
        format_of(args.output)
    except ValueError as error:
        parser.error(str(error).removeprefix("AutoDrop: "))
    picture = Path(args.output).expanduser().absolute()  # the program may change the folder
    record = Record.create()
    try:
        with _output_to_stderr() if args.json else nullcontext():
            run.start(parser, program, launcher_flags, partial(launch.begin_to_find, budget, record))
    except SystemExit as end:
        if end.code and record.answer is None:
            raise
    finally:
        answer, has_rehearsed = record.answer, record.has_trained
        record.remove()
    if not has_rehearsed:
        sys.exit("autodrop: the program has ended, and never called train() on a Trainer on this machine.")
    if answer is not None:  # the other ranks have none
        found = FoundRate(**json.loads(answer))
        print(answer if args.json else found, flush=True)
        _draw(found, picture)


def _draw(found: FoundRate, picture: Path) -> None:
    """The answer stands without it."""
    try:
        found.plot(picture)
    except (ValueError, ModuleNotFoundError) as error:
        print(f"autodrop: there is no picture: {printable(error)}", file=sys.stderr)
    else:
        print(f"autodrop: the picture is in {printable(picture)}.", file=sys.stderr)


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Also that of other processes."""
    stdout, own = sys.stdout, os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        stdout.flush()
        os.dup2(own, 1)
        sys.stdout = stdout
