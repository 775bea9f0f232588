"""The first phase of a run that has a probe: when each rung is due, and what its score leads to."""

import math
from dataclasses import dataclass

from ..checkpoint.schema import SearchState
from ..config import AutoDropConfig, may_rise
from .climber import SHORTEST_RUN
from .ladder import MOST_RUNGS, Ladder, Limits, Rung
from .values import RunShape, UserRate

SHORTEST_RUNG = 3
OPEN_ENDED_LENGTH = 1000  # that such a run is taken to have
SNAPSHOTS_PER_RUNG = 5
WARMUP_RUNGS = 2
LATEST_RUNG_PERCENT = 50
PROBE_STEPS = 6  # whose batches make the probe under Trainer
FEWEST_RUNGS_IN_AN_EPOCH = 10
# Of a loss scaler, in a row. Weights that overflow in every forward pass would never reach their rung's end.
STALLING_SKIPS = 6


def _rung_steps(shape: RunShape) -> int:
    """A fiftieth of the run, and less of a long one."""
    length = shape.total_steps or min(shape.cap or math.inf, OPEN_ENDED_LENGTH)
    return max(SHORTEST_RUNG, round(min(length / 50, math.sqrt(length) / 2)))


def _last_step(shape: RunShape) -> int:
    """That a rung may reach: the middle of the run, or the batches at the first epoch's end, which may be the probe."""
    unseen = (shape.steps_per_epoch or 0) - PROBE_STEPS
    limit = unseen if unseen >= FEWEST_RUNGS_IN_AN_EPOCH * _rung_steps(shape) else math.inf
    middle = (shape.cap or math.inf) * LATEST_RUNG_PERCENT / 100
    return int(min(limit, middle, PROBE_STEPS + MOST_RUNGS * _rung_steps(shape)))


@dataclass(frozen=True)
class Move:
    """What is to be done with the weights that were just scored."""

    keeps: bool = False  # as the best so far
    goes_back: bool = False  # to those that were kept
    resets_moments: bool = False  # of the optimizer


class Search:
    def __init__(self, config: AutoDropConfig, shape: RunShape) -> None:
        self._config = config
        self._shape = shape
        self.is_on = False
        self.ladder: Ladder | None = None  # once the first weights have their score
        self.rate = 0.0  # of the present rung
        self.settled_rate: float | None = None
        self._rung_steps = _rung_steps(shape)
        self.last_step = _last_step(shape)
        self._due = 0  # the rung's last step

    @property
    def is_allowed(self) -> bool:
        config = self._config
        is_long_enough = (self._shape.cap or SHORTEST_RUN) >= SHORTEST_RUN
        return config.policy == "auto" and config.early_drop and not config.observe and is_long_enough

    @property
    def warmup_steps(self) -> int:
        """After the search."""
        return WARMUP_RUNGS * self._rung_steps

    def begin(self, idle_steps: int) -> None:
        """The first steps pass at the rate zero, so the first score finds the model, and its memory, as in training."""
        self.is_on = True
        self._due = idle_steps

    def takes_snapshot(self, step: int) -> bool:
        stride = -(-self._rung_steps // SNAPSHOTS_PER_RUNG)
        return self.ladder is not None and (self._due - step) % stride == 0

    def is_due(self, step: int, skipped_in_a_row: int) -> bool:
        return step >= self._due or (self.ladder is not None and skipped_in_a_row == STALLING_SKIPS)

    def note_score(self, score: float, step: int, user: UserRate, *, is_last: bool) -> Move:
        limits = self._limits(user)
        if self.ladder is None:
            self.ladder = ladder = Ladder(score)
            move = Move(keeps=True, resets_moments=step > 1)  # or momentum would train on a stream's probe after all
        else:
            self.ladder = ladder = self.ladder.with_rung(Rung(self.rate, score))
            move = Move(ladder.keeps_the_weights(limits), ladder.must_undo, ladder.has_blown_up or not ladder.climbed)
        rate = ladder.next_rate(limits)
        self._due = step + self._rung_steps
        if is_last or rate is None or self._due > self.last_step:
            self.stop(user)
            if ladder.is_scouting(limits):
                return Move(goes_back=True, resets_moments=True)
            # On a plateau, the score does not show what the steps have gained.
            return Move(
                goes_back=move.goes_back or not (move.keeps or ladder.is_on_a_plateau),
                resets_moments=move.resets_moments,
            )
        self.rate = rate
        return move

    def stop(self, user: UserRate) -> None:
        """Settle by the scores so far."""
        self.is_on = False
        self.settled_rate = (
            self.ladder.settled_rate(self._limits(user)) if self.ladder and self.is_allowed else user.rate
        )

    def kept_score(self, user: UserRate) -> float | None:
        return None if self.ladder is None else self.ladder.kept_score(self._limits(user))

    def describe(self) -> str:
        """The scores, in words."""
        if self.ladder is None:
            return "the probe has no score"
        rungs = "".join(f", {rung.score:.4g} at {rung.rate:.2g}" for rung in self.ladder.rungs)
        return f"the probe's loss was {self.ladder.start:.4g} at first{rungs}"

    def state(self) -> SearchState:
        rungs = () if self.ladder is None else self.ladder.rungs
        return {
            "is_on": self.is_on,
            "start": None if self.ladder is None else self.ladder.start,
            "rungs": [{"rate": r.rate, "score": r.score if math.isfinite(r.score) else None} for r in rungs],
            "rate": self.rate,
            "settled_rate": self.settled_rate,
            "rung_steps": self._rung_steps,
            "last_step": self.last_step,
            "due": self._due,
        }

    def load(self, state: SearchState) -> None:
        if self._config.observe or not (state["is_on"] or state["start"] is not None):
            return
        rungs = tuple(Rung(r["rate"], math.inf if r["score"] is None else r["score"]) for r in state["rungs"])
        self.is_on = state["is_on"]
        self.ladder = None if state["start"] is None else Ladder(state["start"], rungs)
        self.rate = state["rate"]
        self.settled_rate = state["settled_rate"]
        self._rung_steps = state["rung_steps"]
        self.last_step = state["last_step"]
        self._due = state["due"]

    def _limits(self, user: UserRate) -> Limits:
        config = self._config
        return Limits(user.rate, may_rise(config), config.max_lr, self._shape.uses_sgd)
