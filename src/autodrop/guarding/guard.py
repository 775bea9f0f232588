"""Looks at the run every few steps, and after a blow-up goes back to the last good weights."""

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
from ..weights.loss_scale import LossScale
from ..weights.memory import NoRoom, disk_has_room, host_has_room
from ..weights.moments import reset_moments
from .copies import Copies
from .findings import BlowUp, FalseAlarm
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
SOON = 15

MOST_REPEATS = 4
LOWERED_BY = 0.5
LEAST_HARM = 0.25  # of the jump, by which the present weights must be worse than the good ones
TRIAL_STEPS = 3  # after going back, in which the rate is too low to do new harm


@dataclass(frozen=True)
class Oversight:
    """What a host does for the guard."""

    is_strict: bool = False  # nobody else will undo weights that are not finite, so they end the run
    probes: tuple[Probe, ...] = ()  # damaged weights do worse on all of them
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
        self._insists = config.recover is True
        self._is_strict = oversight.is_strict and not config.observe
        self._probes = oversight.probes
        self._block = min(max(interval, SHORTEST_BLOCK), LONGEST_BLOCK)
        self._model = model
        self._optimizer = optimizer
        self._weights = weights
        self._layout = layout
        self._ranks = ranks
        self.losses = Losses()
        self.loss_scale = LossScale(optimizer.layers)
        self.copies = Copies(model, weights, layout, ranks, oversight.folder, self.loss_scale)
        self.start_over(0)
        self.recovers = config.recover is not False and not config.observe
        self.lack_of_room: NoRoom | None = None
        size = 2 * layout.everything.bytes
        if self.recovers and not all(ranks.gather(host_has_room(size) or disk_has_room(size, oversight.folder))):
            self.recovers, self.lack_of_room = False, NoRoom(size, oversight.folder)
        if self.lack_of_room and self._insists:
            raise MemoryError(
                f"AutoDrop: recover=True needs two copies of the weights, and {self.lack_of_room}. "
                "Free some, give an output_dir that has room, shard the weights, or leave the option out."
            )

    def start_over(self, step: int) -> None:
        self.forget()
        self._watch = Watch()
        self._looked_at = step
        self._not_finite_since: int | None = None
        self._went_back_at: int | None = None
        self._lost_steps = 0
        self._trial_limit: float | None = None  # of the first losses after going back, above which it did nothing
        self._is_suspect = self._has_new_weights = False
        self._repeats = 0
        self.lowered = 1.0

    @property
    def jumped_at(self) -> int | None:
        """While the loss is up."""
        return None if self._watch.jump is None else self._watch.jump["step"]

    @property
    def is_idle(self) -> bool:
        return not (self.recovers or self._is_strict or self.losses)

    def scale(self, step: int) -> float:
        """What multiplies the rate once `step` steps are done."""
        if self._went_back_at is None:
            return self.lowered
        return self.lowered * min(1.0, (step + 1 - self._went_back_at) / self._block)

    def is_catching_up(self, step: int) -> bool:
        """With where the run stood before it went back."""
        return self._went_back_at is not None and step <= self._went_back_at + self._lost_steps + self._block

    def begin(self, step: int) -> None:
        """From weights that need no proof: the first ones."""
        self.losses.clear()
        self._looked_at = step
        self._has_new_weights = False
        self.copies.forget()
        if self.recovers and self.weights_are_finite():
            self.copies.keep(step)
            self.copies.trust_the_candidate()

    def note_new_weights(self, step: int) -> None:
        """That the user has loaded or written. They are meant, so they count as good. Has no collective."""
        if self.recovers and self._layout.everything.are_finite():
            self.copies.keep_on_this_rank(step)
            self._has_new_weights = True

    def suspect(self) -> None:
        """Something else has seen weights that are not finite."""
        self._is_suspect = self._not_finite_since is None

    def is_due(self, step: int, skipped_in_a_row: int, *, steps_to_a_measurement: float) -> bool:
        """A look syncs, so it waits for a measurement if one comes in time."""
        if self.is_idle:
            return False
        if self._is_suspect or (self._is_strict and self._not_finite_since is not None):
            return True
        steps = step - self._looked_at
        is_stalled = skipped_in_a_row > 0 and skipped_in_a_row % SHORTEST_BLOCK == 0 and step > 0
        if steps_to_a_measurement <= 0:
            return is_stalled or steps >= SHORTEST_BLOCK
        # A warm-up has no measurements, and is where a rate that is too high first shows.
        return is_stalled or steps >= (LONGEST_BLOCK if steps_to_a_measurement < self._block else self._block)

    def look(self, step: int) -> BlowUp | FalseAlarm | None:
        """At the end of a block. All ranks call this together."""
        self._meet()
        self._looked_at = step
        is_suspect, self._is_suspect = self._is_suspect, False
        latest, losses = self.copies.candidate or self.copies.good, self.losses.agreed
        keeps_weights = self.recovers and (not latest or step >= latest.step + PROOF * self._block)
        has_doubts = is_suspect or self._not_finite_since is not None or not math.isfinite(sum(losses.values()))
        if (has_doubts or keeps_weights or not losses) and not self.weights_are_finite():
            return self._find_them_not_finite(step, is_final=False)
        self._not_finite_since = None
        if self._was_the_data(losses := self.losses.take()):
            return FalseAlarm()
        vouches = self._watch.take(losses)
        if self._watch.jump is not None:
            return self._judge_the_jump(step)
        if keeps_weights and vouches:
            self.copies.promote()
            self.copies.keep(step)
        return None

    def check(self, step: int) -> BlowUp | None:
        """Before the weights are evaluated, saved or left to the user. A calm run goes on as if this had not been."""
        self._meet()
        if not self.weights_are_finite():
            return self._find_them_not_finite(step, is_final=True)
        if self.copies.good and (jump := self._watch.jump_with(self.losses.agreed)):
            blow_up = BlowUp(jump["step"], (self._watch.usual_loss, jump["loss"] or math.inf))
            if self._are_the_weights_to_blame(blow_up):
                return self._go_back(step, blow_up)
        return None

    def weights_are_finite(self) -> bool:
        own = bool(self._layout.everything.are_finite()) and self.copies.companions.statistics_are_finite()
        return all(self._ranks.gather(own))

    def follow(self, layout: Layout) -> None:
        self._layout = layout
        self.copies.follow(layout)

    def forget(self) -> None:
        self.losses.clear()
        self.copies.forget()

    def _meet(self) -> None:
        losses, have_new_weights = zip(*self._ranks.gather((self.losses.own(), self._has_new_weights)), strict=True)
        self.losses.agree(list(losses))
        self._has_new_weights = False
        if all(have_new_weights):
            self.copies.agree()
            self.copies.trust_the_candidate()
            self._watch.accept_the_jump()
        elif any(have_new_weights):
            self.copies.candidate.forget()

    def _find_them_not_finite(self, step: int, *, is_final: bool) -> BlowUp | None:
        losses = self.losses.take()
        first_bad = next((bad for bad, loss in losses.items() if not math.isfinite(loss)), None)
        since = step if first_bad is None else max(1, first_bad - 1)
        if self.copies:
            # A NaN out of the blue has no lead-up, so the later copy is sound too.
            if self._watch.is_calm_through({at: loss for at, loss in losses.items() if at <= since}):
                self.copies.trust_the_candidate()
            return self._go_back(step, BlowUp(since))
        is_news = self._not_finite_since is None
        self._not_finite_since = self._not_finite_since or since
        is_fatal = self._is_strict and (is_final or not is_news)
        return (
            BlowUp(self._not_finite_since, is_fatal=is_fatal, jumped_at=self.jumped_at) if is_news or is_fatal else None
        )

    def _judge_the_jump(self, step: int) -> BlowUp | None:
        jump = self._watch.jump
        assert jump is not None
        if jump["blocks"] < (ACCEPTED_AFTER if jump["is_healing"] else STAYS_UP):
            return None
        before, after = self._watch.usual_loss, math.inf if jump["loss"] is None else jump["loss"]
        blow_up = BlowUp(jump["step"], (before, after))
        is_damaged = self._are_the_weights_to_blame(blow_up) if self.copies.good else None
        if is_damaged or (is_damaged is None and self.copies.good and (self._insists or math.isinf(after))):
            # With no score, only going back can tell.
            self._trial_limit = (before + after) / 2 if math.isfinite(after) else None
            return self._go_back(step, blow_up)
        is_news = is_damaged is None and self._watch.report_the_jump()
        if jump["blocks"] >= ACCEPTED_AFTER:
            self._watch.accept_the_jump()
            self.copies.candidate.forget()
        return blow_up if is_news else None

    def _are_the_weights_to_blame(self, blow_up: BlowUp) -> bool | None:
        """And not the data. `None` if there is no score."""
        assert blow_up.losses is not None
        before, after = blow_up.losses
        is_damaged = None
        for harm in map(self._harm_on, self._probes):
            if harm is not None and not (is_damaged := harm >= LEAST_HARM * (after - before)):
                break
        return is_damaged

    def _harm_on(self, probe: Probe) -> float | None:
        """By how much the present weights do worse than the good ones."""
        try:
            if (present := score(probe, self._model, self._ranks)) is None:
                return None
            with self.copies.good.in_the_model():
                good = score(probe, self._model, self._ranks)
        finally:
            self._weights.drop_gathered_copies()
        return None if good is None else present - good

    def _go_back(self, step: int, blow_up: BlowUp) -> BlowUp:
        if not self.copies.good:  # the trainable weights have changed since
            self.copies.promote()
        self.copies.candidate.forget()
        self.copies.good.put_back()
        reset_moments(self._optimizer.layers)
        self.losses.clear()
        self._watch.forget_the_jump(PROOF)
        is_repeat = self._went_back_at is not None and step - self._went_back_at <= SOON * self._block
        self._repeats = self._repeats + 1 if is_repeat else 0
        self.lowered *= LOWERED_BY if is_repeat else 1
        self._looked_at = self._went_back_at = step
        self._lost_steps = step - self.copies.good.step
        is_fatal = self._repeats >= MOST_REPEATS
        return replace(blow_up, back_to=self.copies.good.step, lowers_the_rate=is_repeat, is_fatal=is_fatal)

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
            "losses": self.losses.state(is_the_only_rank=self._ranks.count == 1),
            "looked_at": self._looked_at,
            "good_step": self.copies.good.step,
            "candidate_step": self.copies.candidate.step,
            "has_new_weights": self._has_new_weights,
            "went_back_at": self._went_back_at,
            "lost_steps": self._lost_steps,
            "trial_limit": self._trial_limit,
            "repeats": self._repeats,
            "level": self.lowered,
        }
        return {"guard": state}

    def load(self, part: GuardPart) -> None:
        state = part["guard"]
        self.start_over(state["looked_at"])
        self._watch.load(state["watch"])
        self.losses.load(state["losses"])
        self.copies.good.step, self.copies.candidate.step = state["good_step"], state["candidate_step"]
        self._has_new_weights = state["has_new_weights"]
        self._went_back_at = state["went_back_at"]
        self._lost_steps = state["lost_steps"]
        self._trial_limit = state["trial_limit"]
        self._repeats = state["repeats"]
        self.lowered = state["level"]
