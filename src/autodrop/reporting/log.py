"""Log lines that show by default and leave progress bars whole."""

import logging
import sys

from tqdm.auto import tqdm

logger = logging.getLogger("autodrop")


class _FallbackHandler(logging.Handler):
    """Prints to stderr until the application sets up logging of its own."""

    def emit(self, record: logging.LogRecord) -> None:
        if len(logger.handlers) == 1 and not (logger.propagate and logging.getLogger().handlers):
            print(self.format(record), file=sys.stderr)


logger.addHandler(_FallbackHandler())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


class Log:
    """One controller's voice. All ranks take the same decisions, so only one of them speaks."""

    def __init__(self, *, speaks: bool) -> None:
        self.speaks = speaks
        self._warned: set[str] = set()

    def info(self, message: str) -> None:
        self._write(logging.INFO, message)

    def warning(self, message: str) -> None:
        self._write(logging.WARNING, message)

    def warning_once(self, topic: str, message: str) -> None:
        if self.is_new(topic):
            self.warning(message)

    def warning_at_first(self, topic: str, message: str) -> None:
        """For what may be meant, and then happens again and again."""
        (self.warning if self.is_new(topic) else self.info)(message)

    def is_heard(self, level: int = logging.INFO) -> bool:
        return self.speaks and logger.isEnabledFor(level)

    def is_new(self, topic: str) -> bool:
        """True only at the first call for a topic."""
        is_new = topic not in self._warned
        self._warned.add(topic)
        return is_new

    def _write(self, level: int, message: str) -> None:
        if self.is_heard(level):
            with tqdm.external_write_mode(file=sys.stderr):
                logger.log(level, "AutoDrop: %s", message)
