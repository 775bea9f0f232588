"""The `autodrop` command."""

import argparse
import io
import json
import os
import sys
import warnings

from .run import Run, RunError, printable

RUN_HELP = "an output folder, a checkpoint or a trainer_state.json, of a finished or a running job"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="autodrop", description="See what AutoDrop did in a run.")
    commands = parser.add_subparsers(required=True, dest="command")
    plot = commands.add_parser("plot", help="draw angle, rate, training loss and an evaluation metric")
    plot.add_argument("runs", nargs="+", metavar="RUN", help=RUN_HELP)
    plot.add_argument("-o", "--output", default="autodrop.png", help="a PNG, SVG or PDF file (default: %(default)s)")
    plot.add_argument(
        "--metric", help="the evaluation metric, such as eval_accuracy (default: one that the runs share)"
    )
    plot.add_argument("--labels", nargs="+", metavar="NAME", help="a name for each run (default: its folder's)")
    plot.set_defaults(action=_plot)
    show = commands.add_parser("show", help="print each decision with its reason, or how far the angle was from one")
    show.add_argument("run", metavar="RUN", help=RUN_HELP)
    show.add_argument("--json", action="store_true", help="as JSON, with the rate at each step")
    show.set_defaults(action=_show)
    return parser


def _plot(args: argparse.Namespace) -> None:
    from .figure import draw_and_save, read_runs

    runs = read_runs(args.runs)
    with warnings.catch_warnings(record=True) as caught:
        draw_and_save(runs, args.output, args.metric, args.labels, warn=False)
    if any("missing from" in str(warning.message) for warning in caught) and not args.output.lower().endswith(".svg"):
        runs[0].notes.append("the font lacks some letters of the names. Write an SVG, or give --labels.")
    _print_notes(runs)
    print(printable(args.output))


def _show(args: argparse.Namespace) -> None:
    from .folders import read_run
    from .summary import as_text, describe

    run = read_run(args.run)
    summary = describe(run, with_rates=args.json)
    _print_notes([run])
    print(json.dumps(summary) if args.json else as_text(summary), flush=True)


def _print_notes(runs: list[Run]) -> None:
    for run in runs:
        for note in run.notes:
            print(f"autodrop: {printable(note)}", file=sys.stderr)


def main(argv: list[str] | None = None) -> None:
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console without "°"
    try:
        args.action(args)
    except (RunError, ModuleNotFoundError) as error:
        sys.exit(f"autodrop: {printable(error)}")
    except BrokenPipeError:  # as into `head`; Python would report it again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
