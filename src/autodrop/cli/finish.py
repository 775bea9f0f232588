import argparse
import math
import os
import sys
import time
import uuid
from pathlib import Path

from ..ending.job_files import Job, jobs_in, read_json, write_json
from ..viewing.folders import NUMBERED
from ..viewing.run import RunError, printable

HELP = "ask a running job to average, ramp its rate to zero and end"
POLL_SECONDS = 0.05


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", help="the job's output folder")
    add("--steps", type=int, help="the length of the ramp (default: a tenth of the steps so far)")
    add("--wait", type=float, default=30, metavar="SECONDS", help="for the job's answer (default: %(default)s)")


def run(args: argparse.Namespace) -> None:
    if args.steps is not None and args.steps < 1:
        raise RunError(f"--steps {args.steps} is not allowed: it must be at least 1.")
    if math.isnan(args.wait) or args.wait < 0:
        raise RunError(f"--wait {args.wait:g} is not allowed: it must be a number of seconds, or 0.")
    folder = _output_folder(args.run)
    request = {"id": uuid.uuid4().hex, "steps": args.steps}
    jobs = [job for job in jobs_in(folder) if not job.has_died()]
    if not jobs:
        raise RunError(
            f"no job is running in {folder}: it has ended, or has yet to take its first step. Nothing was requested."
        )
    try:
        for job in jobs:
            write_json(job.request_path, request)
    except OSError as error:
        raise RunError(f"cannot write the request into {folder}: {error.strerror or error}.") from error

    deadline = time.monotonic() + args.wait
    outcomes = [_wait_for_the_answer(job, request["id"], deadline) for job in jobs]
    taken = [text for is_taken, text in outcomes if is_taken]
    if not taken:
        raise RunError(" ".join(dict.fromkeys(text for _, text in outcomes)))
    print("\n".join(map(printable, taken)), flush=True)
    for job, (is_taken, text) in zip(jobs, outcomes, strict=True):
        if not is_taken:
            print(printable(f"autodrop: {job.path} lists another job: {text}"), file=sys.stderr)


def _output_folder(location: str) -> Path:
    path = Path(os.path.expanduser(location))
    if not path.exists():
        raise RunError(f"{path} does not exist.")
    folder = path if path.is_dir() else path.parent
    is_checkpoint = NUMBERED.fullmatch(folder.name) and not any(folder.glob("_autodrop*"))
    return folder.parent if is_checkpoint and (folder / "autodrop/state.json").is_file() else folder


def _wait_for_the_answer(job: Job, request_id: object, deadline: float) -> tuple[bool, str]:
    while True:
        has_ended = not job.is_listed() or job.has_died()  # first: a job may answer and end at once
        answer = read_json(job.answer_path)
        if answer.get("request") == request_id:
            job.answer_path.unlink(missing_ok=True)
            if answer["is_taken"]:
                return True, f"The job took the request: {answer['text']}."
            return False, f"the job refused the request: {answer['text']}."
        if has_ended:
            job.request_path.unlink(missing_ok=True)
            return False, "the job ended before it took the request."
        if time.monotonic() >= deadline:
            return False, (
                "the job has not taken the request yet. If it is evaluating, saving or in a long step, it will after "
                f"its next step; no other job ever will. To withdraw the request, delete {job.request_path}."
            )
        time.sleep(POLL_SECONDS)
