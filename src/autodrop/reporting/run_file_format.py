"""What the writer and the readers of a run's record agree on. docs/viewing.md describes the format."""

SUFFIX = "_run.json"
FILE_NAME = "autodrop" + SUFFIX
PATTERN = "autodrop*" + SUFFIX  # with those of further runs in the folder
VERSION_KEY = "autodrop_run_version"
VERSION = 1
PASSED_LOSS = "loss passed to step"  # in the log: the mean of the latest that a loop has passed to `step`
