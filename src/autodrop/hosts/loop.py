"""A plain PyTorch loop, which offers nothing. The other hosts add to it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..averaged_model import AveragedModel
from ..rate.scheduler import bare_scheduler


class Host:
    accelerator: Any = None
    output_dir: str | None = None
    resumes_from: str | None = None  # a checkpoint whose model and optimizer are loaded already
    global_step: int | None = None  # the host's own count of steps
    log_history: list[dict[str, Any]] | None = None
    saves_tensors = True

    def find_scheduler(self, optimizer: Any) -> Any:
        return None

    def is_prepared(self, optimizer: Any) -> bool:
        return False

    def name_chosen_schedule(self, scheduler: Any) -> str | None:
        """Names a decay that the user clearly chose."""
        return None if scheduler is None else f"your {type(bare_scheduler(scheduler)).__name__}"

    def is_training(self) -> bool:
        """False once the host is known to have left its loop without a word."""
        return True

    def connect(self, save: Callable[[Any], None], load: Callable[[Any], None], release: Callable[[], None]) -> None:
        """Join the host's checkpoints, and its end. All are methods of the controller; the first two take a folder."""

    def show_average(self, average: AveragedModel, load: Callable[[Path], None]) -> None:
        """Have the host evaluate and keep the running average, if there is one. `load` takes that of a checkpoint."""

    def disconnect(self) -> None:
        """Undo `connect` and `show_average`."""

    def end_run(self) -> None:
        """A ramp that was asked for has ended."""

    def publish(self, values: dict[str, float], step: int) -> None:
        """Send values to the host's trackers."""
