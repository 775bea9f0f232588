"""Brings one run to its end, from wherever it stopped."""

import json
import subprocess
from pathlib import Path

TRAIN = Path(__file__).parents[2] / "examples/image_classification/train.py"
FLAGS_FILE = "flags.json"


class RunError(Exception):
    """A run cannot go on, for a reason that the message gives."""


def read_json(path: Path) -> object | None:
    """`None` for a file that a stop left unwritten or cut off."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def is_finished(folder: Path) -> bool:
    return read_json(folder / "eval_results.json") is not None


def last_whole_checkpoint(folder: Path) -> Path | None:
    # Trainer writes this file last.
    states = [path for path in folder.glob("checkpoint-*/trainer_state.json") if read_json(path) is not None]
    return max((path.parent for path in states), key=lambda path: int(path.name.split("-")[1]), default=None)


def check_flags(folder: Path, flags: list[str]) -> None:
    """A trial of ten steps must not pass for the real run."""
    earlier = read_json(folder / FLAGS_FILE)
    if isinstance(earlier, list) and earlier != flags and (is_finished(folder) or last_whole_checkpoint(folder)):
        raise RunError(f"{folder} was run with other flags ({' '.join(earlier)}). Give those, or a new --output_dir.")


def train(folder: Path, flags: list[str], launcher: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / FLAGS_FILE).write_text(json.dumps(flags))
    command = [*launcher, str(TRAIN), "--output_dir", str(folder), "--disable_tqdm", "true", *flags]
    if checkpoint := last_whole_checkpoint(folder):
        command += ["--resume_from_checkpoint", str(checkpoint)]
    with (folder / "train.log").open("ab") as log:
        status = subprocess.run(command, stdout=log, stderr=subprocess.STDOUT).returncode
    if status:
        last_line = (folder / "train.log").read_text(errors="replace").strip().rpartition("\n")[2]
        raise RunError(f"{folder.name} failed with status {status}; see {log.name}, which ends: {last_line}")
