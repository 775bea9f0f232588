import argparse
import json

from .runs import RUN_HELP, print_notes

HELP = "print each decision with its reason, or how far the angle was from one"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help=RUN_HELP)
    parser.add_argument("--json", action="store_true", help="as JSON, with the rate at each step")


def run(args: argparse.Namespace) -> None:
    from ..viewing.folders import read_run
    from ..viewing.summary import as_text, describe

    found = read_run(args.run)
    summary = describe(found, with_rates=args.json)
    print_notes([found])
    print(json.dumps(summary) if args.json else as_text(summary), flush=True)
