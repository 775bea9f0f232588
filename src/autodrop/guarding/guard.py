"""Looks at the run every few steps. Under `recover`, it keeps good weights and goes back to them."""

import math
import os
from dataclasses import dataclass, replace
from statistics import fmean

from torch import nn

from ..checkpoint.schema import GuardPart, GuardState
from ..config import AutoDropConfig
from ..rate.optimizer import OptimizerInfo
from ..weights import Ranks, Weights
from ..weights.followed import Layout
from ..weights.memory import NoRoom, disk_has_room, host_has_room
from ..weights.moments import reset_moments
from .findings import BlowUp, FalseAlarm
from .kept import KeptWeights
from .losses import Losses
from .probe import Probe, score
from .watch import Watch

# Steps between two looks.
SHORTEST_BLOCK = 10
LONGEST_BLOCK = 50
# In blocks.
STAYS_UP = 3
ACCEPTED_AFTER = 8  # until then it may heal, or a burst of bad batches may end and leave the weights damaged
PROOF = 2  # that weights have to be followed by, to count as good
WARMUP = 2
SOON = 15

MOST_REPEATS = 4
LOWERED_BY = 0.5
LEAST_HARM = 0.25  # of the jump, by which the present weights must be worse than the good ones
TRIAL_STEPS = 3  # after going back, in which the rate is too low to do new harm


@dataclass(frozen=True)
class Oversight:
    """What a host does for the guard."""

    is_strict: bool = False  # nobody else will undo weights that are not finite, so they end the run
    probe: Probe | None = None
    folder: str | os.PathLike[str] | None = None  # for the good weights, where the host has no room


class Guard:
    def __init__(
        self,
        config: AutoDropConfig,
        oversight: Oversight,
        interval: int,
        *,
        model: nn.Module,
        optimizer: OptimizerInfo,
        weights: Weights,
        layout: Layout,
        ranks: Ranks,
    ) -> None:
        self._recovers = config.recover
        self._is_strict = oversight.is_strict and not config.observe
        self._probe = oversight.probe
        self._block = min(max(interval, SHORTEST_BLOCK), LONGEST_BLOCK)
        self._model = model
        self._optimizer = optimizer
        self._weights = weights
        self._layout = layout
        self._ranks = ranks
        self.losses = Losses(ranks)
        self.good = KeptWeights(model, weights, layout, ranks, oversight.folder)
        # To become good, once later steps have shown it.
        self._candidate = KeptWeights(model, weights, layout, ranks, oversight.folder)
        self.start_over(0)
        size = 2 * layout.everything.bytes
        if self._recovers and not all(ranks.gather(host_has_room(size) or disk_has_room(size, oversight.folder))):
            raise MemoryError(
                f"AutoDrop: recover=True needs two copies of the weights, and {NoRoom(size, oversight.folder)}. "
                "Free some, give an output_dir that has room, shard the weights, or leave the option out."
            )

    def start_over(self, step: int) -> None:
        self.forget()
        self._watch = Watch()
        self._looked_at = self._good_step = self._candidate_step = step
        self._not_finite_since: int | None = None
        self._went_back_at: int | None = None
        self._trial_limit: float | None = None  # of the first losses after going back, above which it did nothing
        self._is_suspect = False
        self._repeats = 0
        self.lowered = 1.0

    @property
    def jumped_at(self) -> int | None:
        """While the loss is up."""
        return None if self._watch.jump is None else self._watch.jump["step"]

    def scale(self, step: int) -> float:
        """What multiplies the rate once `step` steps are done."""
        if self._went_back_at is None:
            return self.lowered
        return self.lowered * min(1.0, (step + 1 - self._went_back_at) / (WARMUP * self._block))

    def begin(self, step: int) -> None:
        """From weights that need no proof: the first ones."""
        self.losses.clear()
        self._looked_at = step
        self._candidate.forget()
        if self._recovers and self.weights_are_finite():
            self.good.keep()
            self._good_step = step

    def suspect(self) -> None:
        """Something else has seen weights that are not finite."""
        self._is_suspect = self._not_finite_since is None

    def is_due(self, step: int, skipped_in_a_row: int, *, steps_to_a_measurement: float, is_last: bool) -> bool:
        """A look syncs, so it waits for a measurement if one comes in time."""
        if not (self._recovers or self._is_strict or self.losses):
            return False
        if is_last or self._is_suspect or (self._is_strict and self._not_finite_since is not None):
            return True
        steps = step - self._looked_at
        is_stalled = skipped_in_a_row > 0 and skipped_in_a_row % SHORTEST_BLOCK == 0 and step > 0
        if steps_to_a_measurement <= 0:
            return is_stalled or steps >= SHORTEST_BLOCK
        # A warm-up has no measurements, and is where a rate that is too high first shows.
        return is_stalled or steps >= (LONGEST_BLOCK if steps_to_a_measurement < self._block else self._block)

    def look(self, step: int, *, is_last: bool) -> BlowUp | FalseAlarm | None:
        """All ranks call this together."""
        losses = self.losses.take()
        self._looked_at = step
        is_suspect, self._is_suspect = self._is_suspect, False
        first_bad = next((bad for bad, loss in losses.items() if not math.isfinite(loss)), None)
        keeps_weights = self._recovers and (not self._candidate or step >= self._candidate_step + PROOF * self._block)
        has_doubts = is_suspect or not losses or first_bad is not None or self._not_finite_since is not None
        if (has_doubts or keeps_weights or is_last) and not self.weights_are_finite():
            return self._find_them_not_finite(step, step if first_bad is None else max(1, first_bad - 1), is_last)
        self._not_finite_since = None
        if self._was_the_data(losses):
            return FalseAlarm()
        vouches = self._watch.take(losses)
        if self._watch.is_raised:
            return self._judge_the_jump(step, is_last=is_last)
        if keeps_weights and vouches and not is_last:
            self._promote_the_candidate(step)
        return None

    def weights_are_finite(self) -> bool:
        return all(self._ranks.gather(bool(self._layout.everything.are_finite())))

    def follow(self, layout: Layout) -> None:
        self._layout = layout
        self.good.snapshot.follow(layout)
        self._candidate.snapshot.follow(layout)

    def forget(self) -> None:
        self.losses.clear()
        self.good.forget()
        self._candidate.forget()

    def _promote_the_candidate(self, step: int) -> None:
        if self._candidate:
            self.good, self._candidate = self._candidate, self.good
            self._good_step = self._candidate_step
        self._candidate.keep()
        self._candidate_step = step

    def _find_them_not_finite(self, step: int, since: int, is_last: bool) -> BlowUp | None:
        if self.good or self._candidate:
            return self._go_back(step, BlowUp(since))
        is_news = self._not_finite_since is None
        self._not_finite_since = self._not_finite_since or since
        is_fatal = self._is_strict and (is_last or not is_news)
        return BlowUp(self._not_finite_since, is_fatal=is_fatal) if is_news or is_fatal else None

    def _judge_the_jump(self, step: int, *, is_last: bool) -> BlowUp | None:
        jump = self._watch.jump
        assert jump is not None
        before, after = self._watch.usual_loss, math.inf if jump["loss"] is None else jump["loss"]
        stays_up = jump["blocks"] >= (ACCEPTED_AFTER if jump["is_healing"] else STAYS_UP)
        if not stays_up and not (is_last and self._probe and self.good):
            return None
        blow_up = BlowUp(jump["step"], (before, after))
        if self.good and self._are_the_weights_to_blame(after - before):
            self._trial_limit = (before + after) / 2 if math.isfinite(after) else None
            return self._go_back(step, blow_up)
        is_news = not self.good and self._watch.report_the_jump()
        if jump["blocks"] >= ACCEPTED_AFTER:
            self._watch.accept_the_jump()
            self._candidate.forget()
        return blow_up if is_news else None

    def _are_the_weights_to_blame(self, rise: float) -> bool:
        """And not the data. With no probe, only going back can tell."""
        if self._probe is None:
            return True
        try:
            present = score(self._probe, self._model, self._ranks)
            with self.good.in_the_model():
                good = score(self._probe, self._model, self._ranks)
        finally:
            self._weights.drop_gathered_copies()
        if present is None or good is None:
            return True
        return present - good >= LEAST_HARM * rise if math.isfinite(rise) else present > good

    def _go_back(self, step: int, blow_up: BlowUp) -> BlowUp:
        if not self.good:  # as after a resume from a run that kept none
            self._promote_the_candidate(step)
        self.good.put_back()
        reset_moments(self._optimizer.layers)
        self._candidate.forget()
        self._watch.forget_the_jump(PROOF)
        is_repeat = self._went_back_at is not None and step - self._went_back_at <= SOON * self._block
        self._repeats = self._repeats + 1 if is_repeat else 0
        self.lowered *= LOWERED_BY if is_repeat else 1
        self._went_back_at = step
        is_fatal = self._repeats >= MOST_REPEATS
        return replace(blow_up, back_to=self._good_step, lowers_the_rate=is_repeat, is_fatal=is_fatal)

    def _was_the_data(self, losses: dict[int, float]) -> bool:
        limit, self._trial_limit = self._trial_limit, None
        if limit is None or not losses or not fmean(list(losses.values())[:TRIAL_STEPS]) > limit:
            return False
        self._watch.accept_the_jump()
        if self._repeats:
            self._repeats -= 1
            self.lowered /= LOWERED_BY
        return True

    def state(self) -> GuardPart:
        state: GuardState = {
            "watch": self._watch.state(),
            "looked_at": self._looked_at,
            "good_step": self._good_step,
            "went_back_at": self._went_back_at,
            "trial_limit": self._trial_limit,
            "repeats": self._repeats,
            "level": self.lowered,
        }
        return {"guard": state}

    def load(self, part: GuardPart) -> None:
        state = part["guard"]
        self.start_over(state["looked_at"])
        self._watch.load(state["watch"])
        self._good_step = state["good_step"]
        self._went_back_at = state["went_back_at"]
        self._trial_limit = state["trial_limit"]
        self._repeats = state["repeats"]
        self.lowered = state["level"]
