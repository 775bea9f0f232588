"""A run as it is shown, whichever files it came from."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

WINDOW_EVENTS = ("saturated", "deadline", "finish", "averaging")


class RunError(ValueError):
    """A run cannot be shown, for a reason that the message gives in one line."""


@dataclass
class Curve:
    steps: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)


@dataclass
class RecordedRun:
    source: Path
    steps: int
    total_steps: int | None = None
    curves: dict[str, Curve] = field(default_factory=dict)  # by log key
    history: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] | None = None  # `None` where the files do not tell
    rates: Curve = field(default_factory=Curve)  # the corners of the recorded rate
    near_misses: list[dict[str, Any]] = field(default_factory=list)
    gap: dict[str, Any] | None = None
    ramp_start: int | None = None
    advice: dict[str, Any] | None = None
    verdict: list[str] | None = None
    trials: list[tuple[float, float | None]] = field(default_factory=list)  # rates and losses; the first rate is zero
    found_lr: float | None = None
    is_from_trainer: bool = False  # whose log has an entry for each measurement
    notes: list[str] = field(default_factory=list)

    @property
    def uses_autodrop(self) -> bool:
        return self.settings is not None or bool(self.history)

    @property
    def measurements(self) -> list[dict[str, Any]]:
        """The history without the rehearsal's record, which comes ahead of the first step, and so of Trainer's log."""
        return [record for record in self.history if record["step"]]

    def drop_steps(self) -> list[int]:
        return [record["step"] for record in self.history if record["event"] == "drop"]

    def observed_saturations(self) -> list[dict[str, Any]]:
        return [record for record in self.history if record["event"]] if self._only_observes() else []

    def windows(self) -> list[tuple[int, int]]:
        """The first and last step of each averaging window. One that is still open ends where the run stands."""
        if self._only_observes():
            return []
        windows = []
        start = None
        for record in self.history:
            if record["event"] in WINDOW_EVENTS:
                start = record["step"]
            elif record["event"] == "drop" and start is not None:
                windows.append((start, record["step"]))
                start = None
        return windows if start is None else [*windows, (start, self.steps)]

    def _only_observes(self) -> bool:
        return bool(self.settings and self.settings.get("observe"))


def printable(text: object) -> str:
    """Names and reasons come from files, and must not steer a terminal or break an SVG."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))
