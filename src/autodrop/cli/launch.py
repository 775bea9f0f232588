"""One use of `autodrop run` or `autodrop find`, as it passes from a process to those that it starts."""

import atexit
import os
import socket
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, urlencode

import psutil

from ..config import AutoDropConfig
from .find_injection import FindInjection
from .injection import Injection
from .reach import STARTUP_FOLDER, VARIABLE, obstacle_in_event
from .record import Record

_OPTION_PREFIX = "--"
_has_joined = False


def begin(options: Mapping[str, object]) -> None:
    """Under another `autodrop run`, this one reports to it, and takes its options if it has none."""
    outer = _decode(os.environ.get(VARIABLE, ""))
    place = {name: value for name, value in outer.items() if not name.startswith(_OPTION_PREFIX)}
    own = {_OPTION_PREFIX + name: value for name, value in options.items()}
    _pass_on({**(place or _new_place()), **(own or outer)})


def begin_to_find(budget: float | None, record: Record) -> None:
    """An `autodrop run` under this one then finds the rate too."""
    os.environ["WANDB_MODE"] = "disabled"  # for a program that begins its tracker's run itself
    _pass_on({"record": record.path, "find_within": budget or 0})


def _pass_on(values: Mapping[str, object]) -> None:
    os.environ[VARIABLE] = _encode(values)
    paths = os.environ["PYTHONPATH"].split(os.pathsep) if os.environ.get("PYTHONPATH") else []
    os.environ["PYTHONPATH"] = os.pathsep.join([STARTUP_FOLDER, *(path for path in paths if path != STARTUP_FOLDER)])
    join(os.environ[VARIABLE])


def join(launch: str) -> None:
    """Only the first call in a process counts."""
    global _has_joined
    if _has_joined:
        return
    _has_joined = True
    values = _decode(launch)
    options = {
        name.removeprefix(_OPTION_PREFIX): value for name, value in values.items() if name.startswith(_OPTION_PREFIX)
    }
    record = Record(values["record"])
    injection = (
        FindInjection(float(values["find_within"]) or None, record)
        if "find_within" in values
        else Injection(AutoDropConfig(**options), record, has_options=bool(options))
    )
    injection.start()

    def warn_of_an_obstacle(event: str, details: tuple[Any, ...]) -> None:
        """At the exit would be days too late. A process with a Trainer of its own starts only helpers."""
        if not injection.has_seen_a_trainer and (obstacle := obstacle_in_event(event, details)):
            record.warning(f"the program starts {obstacle}")

    sys.addaudithook(warn_of_an_obstacle)
    if values.get("host") == socket.gethostname():
        atexit.register(_end, record, int(values["pid"]))


def _new_place() -> dict[str, object]:
    """Which process has the last word, and where the others tell it what they did."""
    return {"host": socket.gethostname(), "pid": os.getpid(), "record": Record.create().path}


def _end(record: Record, first_pid: int) -> None:
    if os.getpid() != first_pid:
        return
    if not (record.has_trained or _leaves_a_process_running()):
        record.warning(
            "the program has ended, and no Trainer in it trained with AutoDrop. "
            "That counts the processes that it started on this machine and waited for."
        )
    record.remove()


def _leaves_a_process_running() -> bool:
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            is_a_helper = any(word.startswith("from multiprocessing.") for word in child.cmdline())
            if child.status() != psutil.STATUS_ZOMBIE and not is_a_helper:
                return True
    return False


def _encode(values: Mapping[str, object]) -> str:
    """DeepSpeed puts this in a shell line as it is. The spaces keep Accelerate from saving it in `.deepspeed_env`."""
    return urlencode(values).replace("&", " ")


def _decode(launch: str) -> dict[str, Any]:
    return dict(parse_qsl(launch.strip('"'), separator=" "))  # DeepSpeed's quotes stay on under MPI and Slurm
