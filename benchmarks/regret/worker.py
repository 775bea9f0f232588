"""Works through the missing runs, beside any other workers on the same results."""

import time
from collections.abc import Callable
from pathlib import Path

from filelock import Timeout

from .results import Results
from .runs import Result, Run, key

WAIT_SECONDS = 2
Execute = Callable[[Run, Path | None], Result]


def work(
    results: Results, missing: Callable[[], list[Run]], folder: Path | None, seconds: float, execute: Execute
) -> None:
    """Starts no run after `seconds`."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and (runs := missing()):
        if not any(_try(run, results, folder, execute) for run in runs):
            time.sleep(WAIT_SECONDS)  # other workers have them all, and their results may call for more
        results.reload()


def _try(run: Run, results: Results, folder: Path | None, execute: Execute) -> bool:
    try:
        claim = results.lock(key(run.describe())).acquire(blocking=False)
    except Timeout:
        return False
    with claim:
        results.reload()
        if run not in results:
            result = execute(run, folder)
            results.add(result)
            print(f"{run}: {result['cpu_seconds']} s", flush=True)
    return True
