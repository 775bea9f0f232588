"""The files in a run's folder through which `autodrop finish` reaches the job, and the job answers.

Each job has files of its own, so none hides another, or reads its request.
Trainer's uploads skip names that start with "_".
"""

import json
import os
import socket
import time
import uuid
import weakref
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..checkpoint.atomic import write_text

JOB_PATTERN = "_autodrop*_job.json"
# A look costs microseconds on a local disk, and may cost milliseconds on a remote one.
_SHARE_OF_TIME = 1e-4
_LONGEST_WAIT_SECONDS = 2.0


@dataclass(frozen=True)
class Job:
    path: Path
    id: str
    machine: str
    pid: int

    @classmethod
    def read(cls, path: Path) -> "Job | None":
        content = read_json(path)
        try:
            return cls(path, uuid.UUID(content["id"]).hex, str(content["machine"]), int(content["pid"]))
        except (KeyError, TypeError, ValueError, AttributeError):
            return None

    @property
    def request_path(self) -> Path:
        return self.path.with_suffix(f".{self.id}.request")

    @property
    def answer_path(self) -> Path:
        return self.path.with_suffix(f".{self.id}.answer")

    def is_listed(self) -> bool:
        return Job.read(self.path) == self

    def has_died(self) -> bool:
        """A killed job stays listed. Only its own machine can tell."""
        import psutil

        try:
            return self.machine == this_machine() and psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True
        except (psutil.Error, ValueError, OverflowError):
            return False

    def take_down(self) -> None:
        with suppress(OSError):
            if self.is_listed():
                self.path.unlink()
            self.request_path.unlink(missing_ok=True)


def jobs_in(folder: Path) -> list[Job]:
    return [job for path in sorted(folder.glob(JOB_PATTERN)) if (job := Job.read(path))]


class RequestListener:
    """The job's side. Training never depends on it."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        job_id = uuid.uuid4().hex
        self._job = Job(
            Path(folder, f"_autodrop_{job_id[:8]}_job.json").absolute(), job_id, this_machine(), os.getpid()
        )
        self._request_path = os.fspath(self._job.request_path)
        self._take_down: Any = None  # while the job is listed
        self._next_look = 0.0

    def collect(self) -> dict[str, Any] | None:
        """The first call lists the job, so that a program which only evaluates never stands in for one that trains."""
        start = time.perf_counter()
        if self._take_down is None:
            self._list()
        elif start >= self._next_look:
            has_request = os.path.exists(self._request_path)
            self._next_look = start + min((time.perf_counter() - start) / _SHARE_OF_TIME, _LONGEST_WAIT_SECONDS)
            if has_request:
                request = read_json(self._job.request_path)
                with suppress(OSError):  # one that cannot be deleted would be taken again and again
                    self._job.request_path.unlink()
                    return request
        return None

    def answer(self, request: dict[str, Any], text: str, *, is_taken: bool) -> None:
        with suppress(OSError):
            write_json(self._job.answer_path, {"request": request.get("id"), "is_taken": is_taken, "text": text})

    def close(self) -> None:
        take_down, self._take_down = self._take_down, None
        if take_down is not None:
            take_down()

    def _list(self) -> None:
        job = self._job
        self._take_down = weakref.finalize(self, _take_down, job)
        with suppress(OSError):  # the run file warns of a folder that cannot be written
            job.path.parent.mkdir(parents=True, exist_ok=True)
            for other in filter(Job.has_died, jobs_in(job.path.parent)):
                other.take_down()
                other.answer_path.unlink(missing_ok=True)
            write_json(job.path, {"id": job.id, "machine": job.machine, "pid": job.pid})


def this_machine() -> str:
    """Containers may share a host's name, and still number their processes apart."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content))


def _take_down(job: Job) -> None:
    if os.getpid() == job.pid:  # and not a data loader's fork
        job.take_down()
