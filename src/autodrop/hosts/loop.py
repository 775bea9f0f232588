"""A plain PyTorch loop, which offers nothing. The other hosts add to it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..averaged_model import AveragedModel
from ..config import may_rise
from ..guarding.guard import Oversight
from ..guarding.probe import Probe
from ..rate.scheduler import bare_scheduler
from ..reporting.tracking import Tracker
from ..resuming import Resumer
from ..run import Run


@dataclass(frozen=True)
class Connection:
    """What a run offers its host."""

    step: Callable[[object], None]  # takes the loss
    save: Callable[[str | Path], None]  # into a checkpoint's folder
    load: Callable[..., None]  # from one, and takes `has_its_model`
    release: Callable[[], None]
    average: AveragedModel
    resumer: Resumer


class Host:
    accelerator: Any = None
    output_dir: str | None = None
    resumes_from: str | None = None  # a checkpoint whose model and optimizer are loaded already
    global_step: int | None = None  # the host's own count of steps
    log_history: list[dict[str, Any]] | None = None
    earlier_attempt: Run | None = None  # at the same run, which the host began again after an error
    saves_tensors = True
    is_on_policy = False  # it trains on the model's own samples
    judge_in_mid_run: str | None = None  # names what may stop the run, or keep its weights, by an evaluation
    has_offered_a_step = False  # to rehearse with
    why_no_rehearsal = "the loop did not call controller.rehearse(train_step, batches) before its first step"

    @property
    def attempts_left(self) -> int | None:
        """Of a host that calls the controller once for each step, a skipped one too, and counts them all."""
        return None

    def find_scheduler(self, optimizer: Any) -> Any:
        return None

    def refuse_to_go_on_unrehearsed(self, run: Run) -> None:
        """A rate that was meant as only a start may be far too low."""
        if may_rise(run.config) and not (run.config.observe or self.has_offered_a_step):
            option = "find_lr" if run.config.find_lr else "max_lr"
            raise RuntimeError(f"AutoDrop: `{option}` needs a rehearsal, and {self.why_no_rehearsal}.")

    def oversee(self, probe: Probe | None) -> Oversight:
        """`probe` is the user's own."""
        return Oversight(probes=(probe,) if probe else ())

    def is_prepared(self, optimizer: Any) -> bool:
        return False

    def name_chosen_schedule(self, scheduler: Any) -> str | None:
        """Names a decay that the user clearly chose."""
        return None if scheduler is None else f"your {type(bare_scheduler(scheduler)).__name__}"

    def is_training(self) -> bool:
        """False once the host is known to have left its loop without a word."""
        return True

    def connect(self, connection: Connection) -> None:
        """Join the host's checkpoints, its evaluations and its end."""

    def disconnect(self) -> None:
        """Undo `connect`."""

    def publish(self, values: dict[str, float], step: int) -> None:
        """Send values to the host's trackers."""

    def trackers(self) -> Iterator[Tracker]:
        """Those that also take settings and text."""
        return iter(())
