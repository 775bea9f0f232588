"""What the commands that read runs share."""

import sys

from ..viewing.run import RecordedRun, printable

RUN_HELP = "an output folder, a checkpoint or a trainer_state.json, of a finished or a running job"


def print_notes(runs: list[RecordedRun]) -> None:
    for note in (note for run in runs for note in run.notes):
        print(f"autodrop: {printable(note)}", file=sys.stderr)
