"""What the processes under one command have done and said, in a file that those of one machine share."""

import ast
import os
import sys
import tempfile
from contextlib import suppress

_TRAINED = "trained"
_ANSWER = "answer "


class Record:
    """A process on another machine, or one that outlives the program, finds no file and keeps its own notes."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._own_notes: list[str] = []

    @classmethod
    def create(cls) -> "Record":
        chosen_folder = tempfile.tempdir
        descriptor, path = tempfile.mkstemp(prefix="autodrop-run-")
        os.close(descriptor)
        tempfile.tempdir = chosen_folder  # the program may yet set TMPDIR
        return cls(path)

    @property
    def has_trained(self) -> bool:
        return _TRAINED in self._notes()

    @property
    def answer(self) -> str | None:
        """The first that `autodrop find` has reached."""
        return next((note.removeprefix(_ANSWER) for note in self._notes() if note.startswith(_ANSWER)), None)

    def note_answer(self, text: str) -> None:
        self._add(_ANSWER + text)

    def note_training(self) -> None:
        self._add(_TRAINED)

    def warning(self, message: str) -> None:
        """Once for all processes. Not through logging, which is the program's to set up or to silence."""
        if os.environ.get("RANK", "0") == "0" and message not in self._notes():
            self._add(message)
            print(f"autodrop: warning: {message}", file=sys.stderr, flush=True)

    def remove(self) -> None:
        with suppress(OSError):
            os.remove(self.path)

    def _add(self, note: str) -> None:
        self._own_notes.append(note)
        with suppress(OSError), open(os.open(self.path, os.O_WRONLY | os.O_APPEND), "w", encoding="ascii") as file:
            file.write(f"{note!a}\n")

    def _notes(self) -> list[str]:
        try:
            with open(self.path, encoding="ascii") as file:
                return [*(ast.literal_eval(line) for line in file if line.endswith("\n")), *self._own_notes]
        except OSError:
            return self._own_notes
