"""The order of a run and of each of its steps. Each part owns its state, and this leads from one to the next."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, cast

from torch import nn

from .averaging.averages import Averages
from .checkpoint import fingerprint
from .checkpoint.parts import Parts, VectorKind
from .checkpoint.schema import FORMAT_VERSION, RunState
from .config import AutoDropConfig
from .ending.requests import EndRequests
from .guarding.findings import BlowUp, FalseAlarm
from .guarding.guard import Guard, Oversight
from .guarding.kept import KeptWeights
from .guarding.losses import is_on_the_host
from .interrupts import signals_deferred
from .measuring.meter import Meter
from .rate.learning_rate import LearningRate
from .rate.optimizer import OptimizerInfo
from .rate.step_counter import StepCounter
from .rehearsal.failures import CannotRehearse
from .rehearsal.rehearsal import Rehearsal, Stage
from .reporting import messages
from .reporting.reporter import Reporter
from .schedule import Decision, Measurement, Request, RunShape, Schedule
from .weights import Ranks, Weights
from .weights.constraints import ConstraintWatch
from .weights.followed import FollowedWeights, Layout
from .weights.modes import OptimizerMode, layers_in_training_mode
from .weights.moments import reset_moments
from .weights.swap import overwrite
from .weights.writes import OutsideWrites


class Run:
    def __init__(
        self,
        config: AutoDropConfig,
        shape: RunShape,
        *,
        model: nn.Module,
        optimizer: OptimizerInfo,
        weights: Weights,
        ranks: Ranks,
        counter: StepCounter,
        rate: LearningRate,
        rehearsal: Rehearsal,
        schedule: Schedule,
        requests: EndRequests,
        reporter: Reporter,
        oversight: Oversight,
    ) -> None:
        self.config = config
        self.shape = shape
        self.model = model
        self._optimizer = optimizer
        self.weights = weights
        self.ranks = ranks
        self.counter = counter
        self.rate = rate
        self.rehearsal = rehearsal
        self.schedule = schedule
        self.requests = requests
        self.reporter = reporter
        self.log = reporter.log
        self.followed = FollowedWeights(weights, ranks.count, offload=config.offload)
        layout = self.followed.layout
        held: Any = {"model": model, "optimizer": optimizer, "weights": weights, "layout": layout, "ranks": ranks}
        self.guard = Guard(config, oversight, schedule.settings.interval, **held)
        self.writes = OutsideWrites(weights)
        self.constraints = ConstraintWatch(layout)
        self.constrained: set[str] = set()  # as all ranks last agreed
        self.optimizer_mode = OptimizerMode(optimizer.layers, self.writes.overlooking)
        self.meter = Meter(layout, ranks, schedule.plan.rule.sampling)
        self.averages = Averages(model, layout, ranks)
        self.best = KeptWeights(model, weights, layout, ranks)  # of a checkpoint whose model was on trial
        self.start_over(0)

    @property
    def steps(self) -> int:
        return self.counter.steps

    @property
    def last_step(self) -> int | None:
        end = self.schedule.requested_end
        return self.shape.cap if end is None else end

    @property
    def is_finished(self) -> bool:
        return self.last_step is not None and self.steps >= self.last_step

    @property
    def has_ended_on_request(self) -> bool:
        return self.is_finished and self.schedule.requested_end is not None

    # Before the first step

    def attach(self, before_optimizer_step: Callable[[], None], after_optimizer_step: Callable[[], None]) -> None:
        self.rate.attach()
        self.counter.attach(before_optimizer_step, after_optimizer_step)
        self.optimizer_mode.attach()

    def may_rehearse(self) -> bool:
        """Ask before reading ahead for it."""
        if self.rehearsal.is_due and not self.rate.user.knows_its_peak():
            self.pass_over_the_rehearsal("your scheduler's highest rate cannot be foreseen")
        return self.rehearsal.is_due

    def rehearse(self, stage: Stage) -> None:
        """All ranks call this together."""
        try:
            self.follow_weights()
            with self.writes.overlooking():
                choice = self.rehearsal.choose(
                    stage, self.rate.user, self.followed.layout, self.requests.leaves_no_time
                )
        except CannotRehearse as error:
            messages.warn_of_no_rehearsal(self.log, str(error))
        else:
            self.rate.change_peak(choice["rate"])
            self.set_rate()
            self.reporter.note_choice(self.steps)
        finally:
            stage.batches.end_the_trials()

    def pass_over_the_rehearsal(self, why: str) -> None:
        if self.rehearsal.is_due:
            # Only a checkpoint from the midst of a search comes this far without one.
            (messages.warn_of_no_rehearsal if self.steps > 1 else messages.tell_of_no_rehearsal)(self.log, why)
        self.rehearsal.pass_over()

    # A step

    def begin_optimizer_step(self) -> None:
        self.constraints.before_step()
        self.guard.loss_scale.find_the_scaler()
        rate = self.rate.begin_step()  # a kept schedule may have moved since the last step
        self.reporter.run_file.note_next_rate(rate)
        messages.warn_of_unseen_steps(self.log, self.counter.waiting, rate)

    def end_optimizer_step(self) -> None:
        self.writes.after_step()
        self.constraints.after_step(is_averaging=self.config.keep_average or bool(self.averages.window))

    def step(self, attempts_left: int | None, loss: object) -> None:
        """`attempts_left` is known where the host stops after so many more calls, whether steps are skipped or not."""
        if loss is not None:
            self.guard.losses.note(self.steps + 1, loss)
        has_stepped = self._count_the_step()
        if not (has_stepped or self.counter.skipped_in_a_row):
            return
        self._agree_on_an_ending(attempts_left)
        self.set_rate()
        self._guard(
            is_last=self.steps == self.last_step or attempts_left == 0,
            may_glance=attempts_left is None and is_on_the_host(loss),
        )
        self._decide(has_stepped)
        if has_stepped and self.guard.jumped_at is None:
            self._update_the_running_average()
        self.reporter.end_step(self.steps, self.last_step)

    def _count_the_step(self) -> bool:
        """Returns whether the optimizer took one."""
        if not self.counter.take():
            messages.warn_if_idle(self.log, self.counter.idle_calls)
            return False
        if self.counter.was_captured:
            self.rate.refuse_if_frozen_in_a_graph()
        self.reporter.run_file.note_step(self.steps)
        self.writes.count_step()
        if self.rate.note_step(self.steps):  # the warm-up goes on
            self.restart_measuring(weights_are_final=False)
        return True

    def _agree_on_an_ending(self, attempts_left: int | None) -> None:
        if not self.is_finished:
            ends = (self.last_step, None if attempts_left is None else self.steps + attempts_left)
            for request in self.requests.agree(
                self.steps,
                min((end for end in ends if end is not None), default=None),
                is_ending=self.schedule.requested_end is not None,
                skipped_in_a_row=self.counter.skipped_in_a_row,
            ):
                self._end(request)
        if self.is_finished:
            self.requests.close()

    def _end(self, request: Request, highest_rate: float = math.inf) -> None:
        if (decision := self.schedule.end(request, self.steps, highest_rate / (self.rate.peak() or 1.0))) is not None:
            self.restart_measuring(weights_are_final=True)
            self.reporter.note_ending(self.steps, decision)

    def set_rate(self) -> None:
        scale = self.schedule.now.scale(self.steps) * self.guard.scale(self.steps)
        floor = self.schedule.floor(self.steps)
        self.rate.set(self.steps, scale, floor, may_rise=self.schedule.requested_end is None)
        self.reporter.run_file.note_next_rate(self.rate.largest())

    def _guard(self, *, is_last: bool, may_glance: bool) -> None:
        """Where a loop has waited for its loss anyway, a glance may spare the next forward pass a NaN."""
        layout = self.followed.layout
        if may_glance and self.guard.recovers and layout.is_replicated and layout.everything.glance_shows_nan():
            self.guard.suspect()
        wait = self.schedule.now.due - self.steps
        if is_last and not self.guard.is_idle:
            self.insist_on_sound_weights()
        elif self.guard.is_due(self.steps, self.counter.skipped_in_a_row, steps_to_a_measurement=wait):
            self._act_on(self.guard.look)

    def insist_on_sound_weights(self) -> None:
        """Go back if they are not, or raise if they are not finite. All ranks call this together."""
        self._act_on(self.guard.check)

    def mends_weights_that_are_not_finite(self) -> bool:
        """After a forward pass has raised. Replicas all have such weights, and a sharded pass cannot be repeated."""
        layout = self.followed.layout
        try:
            is_the_cause = bool(self.guard.copies) and layout.is_replicated and not layout.everything.are_finite()
        except RuntimeError:  # the device has failed
            return False
        if is_the_cause:
            self.insist_on_sound_weights()
        return is_the_cause

    def _act_on(self, look: Callable[[int], BlowUp | FalseAlarm | None]) -> None:
        self.follow_shapes()
        was_calm = self.guard.jumped_at is None
        with self.writes.overlooking():
            finding = look(self.steps)
        if (latest := self.guard.losses.latest) is not None:
            self.reporter.note_loss(*latest)
        jumped_at = finding.step if isinstance(finding, BlowUp) and finding.losses else self.guard.jumped_at
        if jumped_at is not None and was_calm:  # the weights from the step before caused that loss
            self.averages.forget_running_since(jumped_at - 1)
        goes_back = isinstance(finding, BlowUp) and finding.back_to is not None
        if goes_back or (jumped_at is not None and self.averages.window):
            self.restart_measuring(weights_are_final=True)
        if finding is not None:
            self.set_rate()
            self.reporter.note_finding(self.steps, finding)

    def _decide(self, has_stepped: bool) -> None:
        if (measurement := self._observe(has_stepped)) is None:
            return
        if self.guard.jumped_at is not None:  # such weights enter no average
            measurement = replace(measurement, is_calm=False)
        rate_before = self.rate.largest()
        decision = self._apply(self.schedule.update(self.steps, measurement))
        self.reporter.note_decision(self.steps, measurement.angle, decision, rate_before)

    def _observe(self, has_stepped: bool) -> Measurement | None:
        """Take a snapshot if one is due. `None` if there is nothing to decide."""
        if has_stepped and self.schedule.plan.rule.sampling.takes_means:
            self.follow_shapes()
            self.meter.take_in_step()
        if self.steps < self.schedule.now.due:
            return None
        was_started = self.meter.is_started
        restarts = self.follow_weights()
        if not self.meter.is_started:
            self.meter.start()
            self._drop_unjudged_writes()
        # Weights that change at every snapshot must not put the deadline off for ever.
        measures = was_started and (not restarts or self.schedule.averages_at(self.steps))
        measurement = self._measure() if measures else None
        self.schedule.note_snapshot(self.steps)
        layout = self.followed.layout
        has_overflowed = layout.everything.has_overflowed or self.meter.coordinates_in(layout).has_overflowed
        messages.tell_of_the_weights(self.log, self.weights, self.steps, has_overflowed=has_overflowed)
        return measurement

    def _measure(self) -> Measurement | None:
        """`None` if there is nothing to decide, because others have changed the weights."""
        measurement, change = self.meter.measure(
            self.writes.take(),
            check_all=self.schedule.averages_at(self.steps),
            is_averaging=bool(self.averages.window),
        )
        if not measurement.finite:
            self.guard.suspect()
            messages.warn_of_weights_that_are_not_finite(self.log, self.steps)
        if change is None:
            return measurement
        messages.warn_of_an_outside_change(self.log, change, self.steps)
        self.schedule.restart()
        self.averages.forget()
        self.meter.start()
        return Measurement(None, measurement.finite) if self.schedule.averages_at(self.steps) else None

    def _apply(self, decision: Decision) -> Decision:
        """Returns what was done."""
        if self.config.observe:
            return decision.as_observed()
        is_a_drop = decision.event == "drop"
        if is_a_drop and decision.weight and any(self.ranks.gather(self.weights.find_unread_precision())):
            decision = replace(decision, weight=0)  # the optimizer's own masters would undo the average
        if decision.weight:
            self.averages.add_to_window(decision.weight)
        loads_the_average = is_a_drop and decision.weight
        if loads_the_average:
            self.agree_on_constraints()
            average = (pair for pair in self.averages.window.to_write() if pair[0].name not in self.constrained)
            with signals_deferred(), layers_in_training_mode(self.model):
                overwrite(self.weights, self.ranks, average)
        if not decision.averaged:
            self.averages.discard_window()
        if loads_the_average:
            self.meter.note_jump_to_average()
        self.set_rate()
        return decision

    def agree_on_constraints(self) -> None:
        """Replicas agree anyway, so one of them may call this alone."""
        own = self.constraints.names()
        self.constrained = own if self.followed.layout.is_replicated else set().union(*self.ranks.gather(own))
        messages.tell_of_constraints(self.log, sorted(self.constrained))

    def _update_the_running_average(self) -> None:
        if self.config.keep_average and self.averages.is_update_due(self.steps):
            self.follow_shapes()
            if not (self.averages.running or self.meter.is_started):
                self.writes.take()  # they came before the average, and no measurement waits for them
            with signals_deferred():
                self.averages.update_running(self.steps)

    # What breaks the series of snapshots

    def start_over(self, step: int, level: float = 1.0) -> None:
        """With no history, after so many steps, and after drops to that level."""
        self.counter.load({"steps": step, "uncounted_steps": 0})
        self.guard.start_over(step)
        self.schedule.start_over(level)
        self.reporter.start_over(step)

    def take_over(self, earlier: "Run") -> None:
        """An attempt that failed leaves its clock, and what is left of any ramp that was asked for."""
        self.requests.take_over(earlier.requests, self.steps - earlier.steps)
        if (end := earlier.schedule.requested_end) is not None:
            self.rehearsal.pass_over()
            request = Request.after(self.steps, max(1, end - earlier.steps), "the attempt before was asked to end")
            self._end(request.within(self.steps, self.last_step), earlier.rate.largest())
        elif (choice := earlier.rehearsal.choice) is not None and self.rehearsal.is_due:
            self.rate.change_peak(choice["given"])  # what it chose was for another batch size

    def go_on_from_the_best_weights(self) -> None:
        """Where a checkpoint has brought such. The moments are of the trial."""
        if self.best:
            with self.writes.overlooking():
                self.best.put_back()
            reset_moments(self._optimizer.layers)

    def restart_measuring(self, *, weights_are_final: bool) -> None:
        """Forget the snapshots and keep the drops."""
        self.schedule.restart()
        self.meter.forget()
        self.averages.discard_window()
        self.follow_weights()
        self._drop_unjudged_writes()
        if weights_are_final and not self.steps:
            self.guard.begin(0)
        self.set_rate()
        earliest = self.steps + (not weights_are_final)
        self.schedule.plan_first_snapshot(self.steps, earliest=earliest, warmup_steps=self.rate.user.warmup_steps)
        if self.schedule.now.due == self.steps:
            self.meter.start()
            self.schedule.note_snapshot(self.steps)

    def follow_shapes(self) -> None:
        if self.followed.has_new_shapes():
            self.follow_weights()

    def follow_layout(self, layout: Layout) -> None:
        self.followed.adopt(layout)
        for part in (self.constraints, self.meter, self.averages, self.guard, self.best):
            part.follow(layout)

    def follow_weights(self) -> bool:
        """Take up parameters that are new, frozen or reshaped. Returns whether that ended a series of snapshots."""
        before = self.followed.layout
        was_started = self.meter.is_started
        self.followed.refresh()
        if self.followed.layout is not before:
            self.follow_layout(self.followed.layout)
        if self.meter.is_started or not was_started:
            return False
        messages.tell_of_other_parameters(self.log, self.steps)
        self.schedule.restart()
        return True

    def _drop_unjudged_writes(self) -> None:
        """No measurement will tell whether they were harmless, so the running average cannot reach across them."""
        written = self.writes.take()
        if self.averages.running and any(self.ranks.gather(bool(written))):
            self.averages.forget_running()

    # Checkpoints, and the end

    @property
    def parts(self) -> Parts:
        config, meter, averages, copies = self.config, self.meter, self.averages, self.guard.copies
        names = (
            "counter",
            "rehearsal",
            "schedule",
            "rate",
            "guard",
            "meter",
            "averages",
            "writes",
            "constraints",
            "requests",
            "reporter",
        )
        kinds = {
            "trajectory": VectorKind(
                meter.saved_vectors, meter.load_vectors, meter.coordinates_in, belongs_to_the_plan=True
            ),
            "average": VectorKind(averages.saved_window, averages.load_window, belongs_to_the_plan=True),
            "running": VectorKind(averages.saved_running, averages.load_running, is_kept=config.keep_average),
            "good": VectorKind(copies.good.saved, copies.good.load, is_kept=self.guard.recovers),
            "candidate": VectorKind(copies.candidate.saved, copies.candidate.load, is_kept=self.guard.recovers),
            "best": VectorKind(self.best.saved, self.best.load),
        }
        return Parts({name: getattr(self, name) for name in names}, kinds)

    def state(self, trainer_step: int | None) -> RunState:
        self.follow_shapes()
        layout = self.followed.layout
        state = {
            "format_version": FORMAT_VERSION,
            "config": asdict(self.config),
            **self.parts.state(),
            "cap": self.shape.cap,
            "parameters": {name: list(region.shape) for name, region in layout.regions.items()},
            "other_parameters": sorted(set(self.weights.names()) - set(layout.regions)),
            "fingerprint": fingerprint.take(layout.shards),
            "trainer_step": trainer_step,
        }
        # Saved with the last checkpoint, a request would end the run that goes on from there.
        return cast(RunState, {**state, "request": None} if self.is_finished else state)

    def give_verdict(self) -> None:
        self.reporter.give_verdict(self.steps, self.guard.lowered)

    def close(self) -> None:
        """Let go of the optimizer, and free all tensors."""
        self.counter.close()
        self.optimizer_mode.detach()
        self.rate.detach(self.schedule.dropped_to)
        self.reporter.run_file.close()
        self.requests.close()
        self.schedule.restart()
        for part in (self.constraints, self.averages, self.guard, self.meter, self.best):
            part.forget()
