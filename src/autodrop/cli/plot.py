import argparse
import warnings

from ..viewing.run import printable
from .runs import RUN_HELP, print_notes

HELP = "draw the training loss, the rate, an evaluation metric and the angle"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="+", metavar="RUN", help=RUN_HELP)
    add("-o", "--output", default="autodrop.png", help="a PNG, SVG or PDF file (default: %(default)s)")
    add("--metric", help="any logged value, such as eval_accuracy or reward (default: an evaluation that runs share)")
    add("--labels", nargs="+", metavar="NAME", help="a name for each run (default: its folder's)")


def run(args: argparse.Namespace) -> None:
    from ..viewing.figure import draw_and_save, read_runs

    runs = read_runs(args.runs)
    with warnings.catch_warnings(record=True) as caught:
        draw_and_save(runs, args.output, args.metric, args.labels, warn=False)
    if any("missing from" in str(warning.message) for warning in caught) and not args.output.lower().endswith(".svg"):
        runs[0].notes.append("the font lacks some letters of the names. Write an SVG, or give --labels.")
    print_notes(runs)
    print(printable(args.output))
