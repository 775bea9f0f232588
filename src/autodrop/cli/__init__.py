"""The `autodrop` command. It starts without torch."""

import argparse
import io
import os
import sys

from ..viewing.run import RunError, printable
from . import finish, plot, show


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="autodrop", description="See what AutoDrop did in a run, or end one.")
    commands = parser.add_subparsers(required=True, dest="command")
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
