"""The runs that search. None of them reads test data."""

from typing import Any

from ..regret.corpora import Characters
from ..regret.training import Training
from .designs import Design, settled_rate
from .driver import Climb, search
from .hold import WARMUP_SHARE, decay, hold
from .ladder import Ladder, Setting, best_rung, climbed

LAST_RECORDED_SCORE = 1.2  # times the best
SEVERAL_EPOCHS = 2


def record_ladder(training: Training, climb: Climb, ceiling: float) -> dict[str, Any]:
    """Climbs further than any rule would, so that each can be replayed on the result."""

    def is_over(ladder: Ladder) -> bool:
        if not climbed(ladder):
            return False
        return ladder[-1].rate >= ceiling or ladder[-1].score > LAST_RECORDED_SCORE * best_rung(ladder).score

    ladder, _ = search(training, training.usual_optimizer(), climb, is_over)
    return {"epochs": count_epochs(training), "rungs": [[rung.rate, rung.losses] for rung in ladder]}


def search_and_hold(training: Training, design: Design, find_lr: bool) -> dict[str, Any]:
    """A whole run. The search takes the place of the warm-up, or of as much of it as it needs."""
    steps, optimizer = training.task.steps, training.usual_optimizer()
    setting = Setting(training.rate, find_lr, training.task.uses_sgd)
    ladder, used = search(
        training, optimizer, design.climb, lambda ladder: settled_rate(design, ladder, setting) is not None
    )
    rate = settled_rate(design, ladder, setting) or training.rate
    warmup_steps = max(design.climb.rung_steps(steps), round(WARMUP_SHARE * steps) - used)
    follow = decay if design.decays and count_epochs(training) >= SEVERAL_EPOCHS else hold
    follow(training, optimizer, rate, steps - used, warmup_steps)
    forward_passes = sum(len(rung.losses) for rung in ladder)
    return {"settled_rate": float(f"{rate:.3g}"), "search_steps": used, "forward_passes": forward_passes}


def count_epochs(training: Training) -> float:
    data = training.data
    rows = len(data.splits["train"]) / data.context if isinstance(data, Characters) else len(data.splits["train"][1])
    return round(training.task.steps * training.task.batch_size / rows, 2)
