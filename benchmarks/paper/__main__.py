"""Run the paper's experiments, or go on with them, and print the results beside the paper's.

Flags that are not listed here go to every run of examples/image_classification/train.py.
"""

import argparse
import json
import shlex
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from . import figures, noise, report
from .grids import GRIDS, Row
from .training import HEED_WARNING, RunError, check_flags, is_finished, train

DATA_SETS = ("cifar10", "cifar100", "imagenet")


def parse() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__, allow_abbrev=False)
    parser.add_argument("--grids", nargs="+", choices=GRIDS, default=["table1", "table2"])
    parser.add_argument("--output_dir", type=Path, default=Path("runs/paper"))
    parser.add_argument("--only", default="", help="run only those whose folder's name holds this text")
    parser.add_argument("--with_auto", action="store_true", help="add policy 'auto' to the paper's tables")
    parser.add_argument("--report", action="store_true", help="run nothing, and report what is finished")
    parser.add_argument("--jobs", type=int, default=1, help="runs side by side")
    parser.add_argument("--launcher", type=shlex.split, default=[sys.executable], help="such as 'accelerate launch'")
    parser.add_argument(HEED_WARNING, action="store_true", help="resume with the threshold that a warning names")
    for name in DATA_SETS:
        parser.add_argument(f"--{name}", metavar="FOLDER", help="in place of the Hub's copy")
    args, train_flags = parser.parse_known_args()
    if args.jobs < 1:
        parser.error(f"--jobs {args.jobs} is not allowed: it must be at least 1.")
    return args, train_flags + [HEED_WARNING] * args.heed_warning


def planned_runs(args: argparse.Namespace, rows: list[Row], train_flags: list[str]) -> dict[Path, list[str]]:
    """The flags of each folder, first seeds first, so that a grid which is stopped early has every row."""
    runs = {}
    pairs = [(seed, row) for row in rows for seed in row.seeds]
    for seed, row in sorted(pairs, key=lambda pair: pair[0]):
        data = getattr(args, row.recipe.split("-")[0])
        flags = [*row.command_line(seed), *(["--dataset_name", data] if data else []), *train_flags]
        if args.only in row.folder(seed):
            runs[args.output_dir / row.folder(seed)] = flags
    if not runs:
        raise RunError(f"no run's name holds {args.only!r}. They look like {rows[0].folder(0)}.")
    return runs


def train_all(
    runs: dict[Path, list[str]], launcher: list[str], jobs: int, after_each: Callable[[], object] = lambda: None
) -> list[str]:
    """Returns what failed. One failure does not stop the others."""
    for folder, flags in runs.items():
        check_flags(folder, flags)

    def attempt(folder: Path) -> str | None:
        sys.stderr.write(f"training {folder.name}\n")  # one write, so that the lines of two jobs stay apart
        try:
            train(folder, runs[folder], launcher)
        except (RunError, OSError) as error:
            return str(error)
        return None

    pool, failures = ThreadPoolExecutor(jobs), []
    try:
        for failure in pool.map(attempt, [folder for folder in runs if not is_finished(folder)]):
            failures += [failure] if failure else []
            after_each()
        return failures
    except KeyboardInterrupt:
        raise RunError("stopped. The same command goes on from the last checkpoints.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def publish(output_dir: Path, grids: dict[str, list[Row]]) -> str:
    """Writes each grid's table, curves and figure, and returns the tables."""
    texts = []
    for name, rows in grids.items():
        results = report.collect(output_dir, rows)
        table, draw = (noise.table, noise.draw) if name == "widths" else (report.table, figures.draw)
        parts = [f"## {name}", table(rows, results)]
        parts += [noise.threshold_table(rows, results)] if name == "fast" else []
        parts += [f"Run with: {flags}" for flags in sorted(report.extra_flags(output_dir, rows))]
        texts.append("\n\n".join(parts) + "\n")
        if results:
            (output_dir / f"{name}.md").write_text(texts[-1], encoding="utf-8")
            lines = [
                f"{json.dumps(run)}: {json.dumps(result, separators=(',', ':'))}" for run, result in results.items()
            ]
            (output_dir / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
            if not name.startswith("table"):  # too many runs for one figure; `autodrop plot` draws any of them
                draw(rows, results, output_dir / f"{name}.png")
    return "\n".join(texts)


def main() -> None:
    args, train_flags = parse()
    grids = {
        name: [row for row in GRIDS[name] if row.published or args.with_auto or not name.startswith("table")]
        for name in args.grids
    }
    try:
        runs = planned_runs(args, [row for rows in grids.values() for row in rows], train_flags)
        update = partial(publish, args.output_dir, grids)
        failures = [] if args.report else train_all(runs, args.launcher, args.jobs, after_each=update)
    except RunError as error:
        sys.exit(f"error: {error}")
    print(publish(args.output_dir, grids), end="")
    if failures:
        sys.exit("\n".join(f"error: {failure}" for failure in failures))


if __name__ == "__main__":
    main()
