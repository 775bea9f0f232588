"""A callback that rehearses in rounds at a Trainer's first step, and then leaves its loop."""

import math
import time
from collections.abc import Iterable, Iterator
from typing import Any

from transformers import Trainer, TrainerCallback

from ..config import AutoDropConfig
from ..rate.optimizer import OptimizerInfo, read_rates
from ..rate.scheduler import SchedulerInfo
from ..rate.user_schedule import UserSchedule
from ..rehearsal.batches import ReadAhead
from ..rehearsal.failures import CannotRehearse
from ..rehearsal.rehearsal import Rehearsal
from ..rehearsal.rounds import Rounds
from ..reporting.run_view import as_typed
from ..schedule import RunShape
from ..viewing.found import FoundRate, FoundTrial
from ..weights import deepspeed_engine, open_weights
from ..weights.followed import FollowedWeights
from . import trainer_internals as internals
from .assembly import PLACEHOLDER_STEPS
from .trainer_rehearsal import stage_of


class Answered(BaseException):
    """No `Exception`, so that it passes any handler in a subclass's loop."""

    def __init__(self, found: FoundRate) -> None:
        self.found = found


class Finder(TrainerCallback):
    """It stands last, since a model may need what other callbacks set in `on_step_begin`."""

    def __init__(self, trainer: Trainer, seconds: float | None) -> None:
        self._trainer = trainer
        self._deadline = None if seconds is None else time.monotonic() + seconds

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        raise Answered(self._find())

    def _find(self) -> FoundRate:
        trainer = self._trainer
        model, optimizer, cap = trainer.model_wrapped, OptimizerInfo(trainer.optimizer), trainer.state.max_steps
        optimizer.refuse_if_rival()
        weights, ranks = open_weights(model, optimizer.layers, trainer.accelerator)
        layout = FollowedWeights(weights, ranks.count, offload=False).layout
        engine = deepspeed_engine(model, trainer.accelerator)
        user = _schedule_of(trainer, optimizer)
        rehearsal = Rehearsal(
            AutoDropConfig(),
            RunShape(cap if cap < PLACEHOLDER_STEPS else None, cap=cap),
            model=model,
            optimizer=optimizer,
            engine=engine,
            weights=weights,
            ranks=ranks,
            folder=trainer.args.output_dir,
        )
        rounds = Rounds(max(user.peaks), rehearsal.steps, uses_sgd=optimizer.is_sgd)
        batches, accumulation = (
            _epoch_after_epoch(internals.train_loader(trainer)),
            trainer.args.gradient_accumulation_steps,
        )
        began = time.monotonic()
        while steps := rounds.next_steps(ranks.gather(self._affordable(rounds.steps_taken, began))[0]):
            ahead = ReadAhead(batches, lambda: None)
            ahead.read(steps * accumulation, accumulation, ranks)
            stage, limits = stage_of(trainer, ahead), rounds.next_limits()
            try:
                rounds.done.append(rehearsal.compare(stage, user, layout, steps, limits, self._is_out_of_time))
            except CannotRehearse:
                if not rounds.done:
                    raise
                break  # a stream has run dry, or has a bad batch here
        return _found(rounds, max(user.peaks), trainer.get_total_train_batch_size(trainer.args), cap)

    def _affordable(self, steps_taken: int, began: float) -> float | None:
        now = time.monotonic()
        return None if self._deadline is None else steps_taken * (self._deadline - now) / max(now - began, 1e-9)

    def _is_out_of_time(self, trials_done: int) -> bool:
        return trials_done >= 2 and self._deadline is not None and time.monotonic() > self._deadline


def _schedule_of(trainer: Trainer, optimizer: OptimizerInfo) -> UserSchedule:
    scheduler = SchedulerInfo(trainer.lr_scheduler, optimizer.optimizer)
    user = UserSchedule(
        optimizer.optimizer, scheduler, keeps_its_decay=False, warmup_steps=None, total_steps=trainer.state.max_steps
    )
    user.adopt(0, read_rates(optimizer.optimizer), is_loaded=False)
    if not max(user.peaks) > 0:
        raise ValueError("AutoDrop: find_lr starts from your learning rate, so give one above zero.")
    return user


def _epoch_after_epoch(loader: Iterable[Any]) -> Iterator[Any]:
    is_empty = False
    while not is_empty:
        is_empty = True
        for batch in loader:
            is_empty = False
            yield batch


def _found(rounds: Rounds, given: float, batch_size: int, steps: int) -> FoundRate:
    low, rate, high = rounds.answer() or (None, None, None)
    trials = [
        FoundTrial(
            round=number,
            rate=trial.rate,
            loss=scored["loss"],
            losses=[loss if math.isfinite(loss) else None for loss in trial.losses],
        )
        for number, comparison in enumerate(rounds.done, start=1)
        for trial, scored in zip(comparison.trials, comparison.choice()["trials"], strict=True)
    ]
    return FoundRate(
        rate=rate,
        low=low,
        high=high,
        harmful=rounds.lowest_harmful_rate(),
        given=as_typed(given),
        batch_size=batch_size,
        steps=steps,
        is_cut_short=rounds.done[-1].is_cut_short,
        trials=trials,
    )
