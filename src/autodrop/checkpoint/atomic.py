"""Writes files so that a crash, or another rank that writes the same ones, leaves them whole."""

import os
import uuid
from collections.abc import Callable
from pathlib import Path

from filelock import SoftFileLock, Timeout


def write_atomically(path: Path, write: Callable[[Path], object], *, outlasts_the_machine: bool = True) -> None:
    partial_path = path.with_name(f"_{uuid.uuid4().hex}.partial")  # Trainer's uploads skip names that start so
    try:
        write(partial_path)
        if outlasts_the_machine:
            with partial_path.open("rb+") as file:
                os.fsync(file.fileno())
        os.replace(partial_path, path)
    finally:
        partial_path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """For files that others read while the run goes on, and that no resume needs."""
    write_atomically(path, lambda to: to.write_text(text, encoding="utf-8"), outlasts_the_machine=False)


def write_once(claim: Path, is_written: Callable[[], bool], write: Callable[[], None], seconds: float) -> None:
    """Of the ranks that call this and share a disk, the first writes and the others wait for it, for so long.

    `claim` must be named after the run, or one that a killed run left would be waited for.
    """
    try:
        with SoftFileLock(claim, timeout=seconds):  # a plain file, as many shared disks have no locks
            if not is_written():
                write()
    except Timeout:
        raise RuntimeError(
            f"AutoDrop: the rank that writes {claim.parent} has not finished within the process group's timeout of "
            f"{seconds:g} seconds. It may have been killed."
        ) from None
