"""Runs a command, such as `trl` or a shell script, in a process of its own, as a shell would."""

import os
import pkgutil
import shutil
import signal
import subprocess
import sys
import sysconfig
import zipfile
from typing import NoReturn

_PASSED_ON = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")


def find_command(name: str) -> str | None:
    """None for what `python NAME` could run. A folder `trl` in a clone of TRL does not hide the command."""
    if os.path.isfile(name):
        return os.path.abspath(name) if os.access(name, os.X_OK) and not _is_python(name) else None
    if (finder := pkgutil.get_importer(name)) is not None and finder.find_spec("__main__") is not None:
        return None
    return shutil.which(name) or shutil.which(name, path=sysconfig.get_path("scripts"))


def run_command(words: list[str]) -> NoReturn:
    try:
        process = subprocess.Popen(words, close_fds=False)
    except OSError as error:
        print(f"autodrop: cannot start {words[0]!r}: {error.strerror}.", file=sys.stderr)
        sys.exit(2)

    def pass_on(number: int, frame: object) -> None:
        if number != signal.SIGINT or not _is_in_the_foreground():  # a terminal sends Ctrl-C to both of us
            process.send_signal(number)

    for name in filter(lambda name: hasattr(signal, name), _PASSED_ON):
        signal.signal(getattr(signal, name), pass_on)
    status = process.wait()
    sys.exit(status if status >= 0 else 128 - status)


def _is_python(path: str) -> bool:
    if path.endswith(".py") or zipfile.is_zipfile(path) or not os.access(path, os.R_OK):
        return True
    with open(path, "rb") as file:
        first_line = file.readline(1024)
    return b"python" in first_line if first_line.startswith(b"#!") else b"\0" not in first_line


def _is_in_the_foreground() -> bool:
    if sys.platform == "win32":
        return True
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
