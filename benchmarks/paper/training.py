"""Brings one run to its end, from wherever it stopped."""

import json
import re
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil

TRAIN = Path(__file__).parents[2] / "examples/image_classification/train.py"
FLAGS_FILE = "flags.json"
LOG_FILE = "train.log"
HEED_WARNING = "--heed_warning"  # stands among a run's flags, but is not one of train.py's
ADVICE = re.compile(rb"Resume from a checkpoint with threshold=([\d.]+)(?: and max_threshold=([\d.]+))?,")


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


def advised_flags(folder: Path) -> list[str]:
    """The thresholds that the run's warnings have named. Of two values for a flag, the later counts."""
    return [
        word
        for values in ADVICE.findall((folder / LOG_FILE).read_bytes())
        for flag, value in zip(("--threshold", "--max_threshold"), values, strict=True)
        if value
        for word in (flag, value.decode())
    ]


def train(folder: Path, flags: list[str], launcher: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / FLAGS_FILE).write_text(json.dumps(flags))
    heeds = HEED_WARNING in flags
    own_flags = [flag for flag in flags if flag != HEED_WARNING]
    status = None
    while status is None:
        command = [*launcher, str(TRAIN), "--output_dir", str(folder), "--disable_tqdm", "true", *own_flags]
        if checkpoint := last_whole_checkpoint(folder):
            command += ["--resume_from_checkpoint", str(checkpoint), *(advised_flags(folder) if heeds else [])]
        status = _run(command, folder, stops_at_warning=heeds)
    if status:
        log = folder / LOG_FILE
        last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise RunError(f"{folder.name} failed with status {status}; see {log}, which ends: {last_line}")


def _run(command: list[str], folder: Path, *, stops_at_warning: bool) -> int | None:
    """The exit status, or `None` if the run was stopped at a warning that names a threshold."""
    with (
        (folder / LOG_FILE).open("ab", buffering=0) as log,
        psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process,
    ):
        heeded = set(ADVICE.findall((folder / LOG_FILE).read_bytes()))
        for line in process.stdout:
            log.write(line)
            if stops_at_warning and set(ADVICE.findall(line)) - heeded and last_whole_checkpoint(folder):
                # A launcher's ranks would outlive it, and go on writing to the folder.
                for member in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()
                return None
        return process.wait()
