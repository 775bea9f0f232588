"""The file of finished runs, which several workers may share."""

import hashlib
import json
import math
import tempfile
from pathlib import Path

from filelock import BaseFileLock, FileLock

from .runs import Result, Run, is_current, key


class Results:
    """A line of JSON for each finished run. A line that other code made is never found."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.reload()

    def reload(self) -> None:
        with self.lock("file"):
            self._known = self._read()

    def __contains__(self, run: Run) -> bool:
        return key(run.describe()) in self._known

    def __getitem__(self, run: Run) -> Result:
        return self._known[key(run.describe())]

    def loss(self, run: Run, split: str) -> float:
        loss = self[run][split]["loss"]
        return math.inf if loss is None else loss

    def current(self) -> list[Result]:
        return [result for result in self._known.values() if is_current(result)]

    def add(self, result: Result) -> None:
        with self.lock("file"):
            self._known = {**self._read(), key(result): result}
            self._write()

    def prune(self) -> int:
        """Deletes the results of other code, and returns their number."""
        with self.lock("file"):
            everything = self._read()
            self._known = {name: result for name, result in everything.items() if is_current(result)}
            self._write()
        return len(everything) - len(self._known)

    def keep_only(self, runs: list[Run]) -> None:
        with self.lock("file"):
            everything = self._read()
            self._known = {name: everything[name] for name in (key(run.describe()) for run in runs)}
            self._write()

    def lock(self, name: str) -> BaseFileLock:
        """Shared by this machine's workers on this file. The system frees it if its holder dies."""
        unique = hashlib.sha256(f"{self._path.resolve()} {name}".encode()).hexdigest()[:20]
        return FileLock(Path(tempfile.gettempdir()) / f"autodrop-regret-{unique}.lock")

    def _read(self) -> dict[str, Result]:
        known = {}
        text = self._path.read_text(encoding="utf-8") if self._path.exists() else ""
        for number, line in enumerate(text.splitlines(), start=1):
            if line.strip():
                try:
                    result = json.loads(line)
                    known[key(result)] = result
                except (ValueError, KeyError, TypeError):
                    raise SystemExit(f"Line {number} of {self._path} is not a result. Delete it.") from None
        return known

    def _write(self) -> None:
        """Whole or not at all, so that a worker may be killed at any time."""
        lines = (json.dumps(result, separators=(",", ":")) + "\n" for result in self._known.values())
        temporary = self._path.with_suffix(".tmp")
        temporary.write_text("".join(lines), encoding="utf-8")
        temporary.replace(self._path)
