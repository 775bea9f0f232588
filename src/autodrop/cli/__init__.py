"""The `autodrop` command. It starts without torch."""

import argparse
import io
import os
import sys
from itertools import takewhile

from ..viewing.run import RunError, printable
from . import find, finish, plot, run, show


def main(argv: list[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    launcher_flags = list(takewhile(run.is_local_rank, argv))
    words = argv[len(launcher_flags) :]
    starters = {"run": run.run, "find": find.find}
    if words and words[0] in starters:  # the program's arguments, streams and errors are its own
        starters[words[0]](words[1:], launcher_flags)
        return
    description = "Find a rate, start a run with AutoDrop, look at one, or end one."
    parser = argparse.ArgumentParser(prog="autodrop", description=description)
    commands = parser.add_subparsers(required=True, dest="command")
    commands.add_parser("find", help=find.HELP)
    commands.add_parser("run", help=run.HELP)
    for name, command in {"plot": plot, "show": show, "finish": finish}.items():
        options = commands.add_parser(name, help=command.HELP)
        command.add_arguments(options)
        options.set_defaults(action=command.run)
    args = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console without "°"
    try:
        args.action(args)
    except (RunError, ModuleNotFoundError) as error:
        sys.exit(f"autodrop: {printable(error)}")
    except BrokenPipeError:  # as into `head`; Python would report it again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
