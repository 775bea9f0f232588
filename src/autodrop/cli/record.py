"""What the processes under one `autodrop run` have done and said, in a file that those of one machine share."""

import os
import sys
import tempfile
from contextlib import suppress

_TRAINED = "trained"


class Record:
    """A process on another machine, or one that outlives the program, finds no file and keeps its own notes."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._own_notes: set[str] = set()

    @classmethod
    def create(cls) -> "Record":
        chosen_folder = tempfile.tempdir
        descriptor, path = tempfile.mkstemp(prefix="autodrop-run-")
        os.close(descriptor)
        tempfile.tempdir = chosen_folder  # the program may yet set TMPDIR
        return cls(path)

    @property
    def has_trained(self) -> bool:
        return self._holds(_TRAINED)

    def note_training(self) -> None:
        self._add(_TRAINED)

    def warning(self, message: str) -> None:
        """Once for all processes. Not through logging, which is the program's to set up or to silence."""
        if os.environ.get("RANK", "0") == "0" and not self._holds(message):
            self._add(message)
            print(f"autodrop: warning: {message}", file=sys.stderr, flush=True)

    def remove(self) -> None:
        with suppress(OSError):
            os.remove(self.path)

    def _add(self, note: str) -> None:
        self._own_notes.add(note)
        with suppress(OSError), open(os.open(self.path, os.O_WRONLY | os.O_APPEND), "w", encoding="ascii") as file:
            file.write(f"{note!a}\n")

    def _holds(self, note: str) -> bool:
        if note in self._own_notes:
            return True
        try:
            with open(self.path, encoding="ascii") as file:
                return f"{note!a}\n" in file
        except OSError:
            return False
