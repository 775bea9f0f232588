"""The flags of a benchmark that builds on this one's sweeps."""

import argparse
import math
from pathlib import Path

from .tasks import TASKS


def parser_for(folder: Path, description: str | None, tasks: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{folder.name}", description=description)
    add = parser.add_argument
    add("--output", type=Path, default=folder, help="folder of the results")
    add("--rates", type=Path, default=Path(__file__).parent, help="folder of the regret benchmark's results")
    add("--tasks", nargs="+", choices=TASKS, default=tasks)
    add("--data", type=Path, help="folder with cifar10/, shakespeare/ and sst2/; by default, download")
    add("--minutes", type=float, default=math.inf, help="start no run after this long")
    return parser
