"""The order of one step. Each part of a run owns its state, and only this package leads from one to the next."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import nn

from ..averaging.averages import Averages
from ..config import AutoDropConfig
from ..ending.requests import EndRequests
from ..guarding.guard import Guard, Oversight
from ..interrupts import signals_deferred
from ..measuring.meter import Meter
from ..measuring.probe import Probe
from ..rate.learning_rate import LearningRate
from ..rate.optimizer import OptimizerInfo
from ..rate.step_counter import StepCounter
from ..reporting import messages
from ..reporting.reporter import Reporter
from ..schedule import Decision, Measurement, Request, RunShape, Schedule
from ..weights import Ranks, Weights
from ..weights.constraints import ConstraintWatch
from ..weights.followed import FollowedWeights, Layout
from ..weights.modes import OptimizerMode, layers_in_training_mode
from ..weights.swap import overwrite
from ..weights.writes import OutsideWrites
from . import guard_steps, search_steps
from .searcher import Searcher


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
        requests: EndRequests,
        reporter: Reporter,
        probe: Probe | str | None,
        oversight: Oversight,
    ) -> None:
        """A text in place of the probe says why the run is to follow the user's rate."""
        self.config = config
        self.shape = shape
        self.model = model
        self.weights = weights
        self.ranks = ranks
        self.counter = counter
        self.rate = rate
        self.requests = requests
        self.reporter = reporter
        self.log = reporter.log
        self.followed = FollowedWeights(weights, ranks.count, offload=config.offload)
        parts: Any = {"model": model, "optimizer": optimizer, "weights": weights, "ranks": ranks}
        interval = Schedule(config, shape).settings.interval
        self.guard = Guard(config, oversight, interval, layout=self.followed.layout, **parts)
        self.start_over(0)
        self.writes = OutsideWrites(weights)
        self.constraints = ConstraintWatch(self.followed.layout)
        self.optimizer_mode = OptimizerMode(optimizer.layers, self.writes.overlooking)
        self.meter = Meter(self.followed.layout, ranks, self.schedule.rule.sampling)
        self.averages = Averages(model, self.followed.layout, ranks)
        self._why_no_search = probe if isinstance(probe, str) else None
        self.searcher = Searcher(None if isinstance(probe, str) else probe, layout=self.followed.layout, **parts)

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

    def attach(self, before_optimizer_step: Callable[[], None], after_optimizer_step: Callable[[], None]) -> None:
        self.rate.attach()
        self.counter.attach(before_optimizer_step, after_optimizer_step)
        self.optimizer_mode.attach()

    def begin_optimizer_step(self) -> None:
        self.constraints.before_step()
        rate = self.rate.begin_step()  # a kept schedule may have moved since the last step
        self.reporter.run_file.note_next_rate(rate)
        messages.warn_of_unseen_steps(self.log, self.counter.waiting, rate)

    def end_optimizer_step(self) -> None:
        self.writes.after_step()
        self.constraints.after_step(is_averaging=self.config.keep_average or bool(self.averages.window))

    def step(self, attempts_left: int | None, loss: object) -> None:
        """`attempts_left` is known where the host stops after so many more calls, whether steps are skipped or not."""
        if loss is not None and not self.schedule.search.is_on:
            self.guard.losses.note(self.steps + 1, loss)
        has_stepped = self._count_the_step()
        if not (has_stepped or self.counter.skipped_in_a_row):
            return
        self._agree_on_an_ending(attempts_left)
        self.set_rate()
        if self.schedule.search.is_on:
            search_steps.step(self, has_stepped)
        else:
            guard_steps.step(self, is_last=(self.is_finished and self.steps == self.last_step) or attempts_left == 0)
            self._decide(has_stepped)
        if has_stepped and not self.schedule.search.is_on and self.guard.jumped_at is None:
            self._update_the_running_average()
        self.reporter.end_step(self.steps, self.last_step, self.schedule)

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
        search = self.schedule.search
        if search.is_on and search.ladder is None:
            self.schedule.stop_search(self.steps)
        elif search.is_on:
            highest_rate = min(highest_rate, search.rate)
            search_steps.end_rung(self, is_last=True)
        if (decision := self.schedule.end(request, self.steps, highest_rate)) is not None:
            self.restart_measuring(weights_are_final=True)
            self.reporter.note_ending(self.steps, decision, self.schedule, self.rate.largest())

    def _decide(self, has_stepped: bool) -> None:
        if (measurement := self._observe(has_stepped)) is None:
            return
        if self.guard.jumped_at is not None:  # such weights enter no average
            measurement = replace(measurement, finite=False)
        rate_before = self.rate.largest()
        decision = self._apply(self.schedule.update(self.steps, measurement))
        rates = rate_before, self.rate.largest()
        self.reporter.note_decision(self.steps, measurement.angle, decision, self.schedule, rates)

    def give_verdict(self) -> None:
        if self.steps:
            self.reporter.give_verdict(self.schedule, self.guard.lowered)

    def _observe(self, has_stepped: bool) -> Measurement | None:
        """Take a snapshot if one is due. `None` if there is nothing to decide."""
        if has_stepped and self.schedule.rule.sampling.takes_means:
            self.follow_shapes()
            self.meter.take_in_step()
        if self.steps < self.schedule.due:
            return None
        was_started = self.meter.is_started
        restarts = self.follow_weights()
        if not self.meter.is_started:
            self.meter.start()
            self._drop_unjudged_writes()
        # Weights that change at every snapshot must not put the deadline off for ever.
        measures = was_started and (not restarts or self.schedule.must_decide_at(self.steps))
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
        return Measurement(None, measurement.finite) if self.schedule.must_decide_at(self.steps) else None

    def _apply(self, decision: Decision) -> Decision:
        """Returns what was done."""
        if self.config.observe:
            return decision.as_observed()
        if decision.weight:
            self.averages.add_to_window(decision.weight)
        loads_the_average = decision.event == "drop" and decision.weight
        if loads_the_average:
            with signals_deferred(), layers_in_training_mode(self.model):
                overwrite(self.weights, self.ranks, self.averages.window.to_write())
            messages.warn_of_constraints(self.log, self.constraints.names(may_sync=False))
        if not decision.averaged:
            self.averages.discard_window()
        if loads_the_average:
            self.meter.note_jump_to_average()
        if decision.restarts:
            self.restart_measuring(weights_are_final=True)
        elif decision.event == "drop":
            self.set_rate()
        return decision

    def _update_the_running_average(self) -> None:
        if self.config.keep_average and self.averages.is_update_due(self.steps):
            self.follow_shapes()
            if not (self.averages.running or self.meter.is_started):
                self.writes.take()  # they came before the average, and no measurement waits for them
            with signals_deferred():
                self.averages.update_running(self.steps)

    def set_rate(self) -> None:
        self.schedule.follow(self.rate.user_rate())
        scale = self.schedule.scale(self.steps) * self.guard.scale(self.steps)
        floor = self.schedule.floor(self.steps)
        may_rise = self.schedule.requested_end is None
        self.rate.set(self.steps, scale, floor, may_rise=may_rise, from_peaks=self.schedule.search.is_on)
        self.reporter.run_file.note_next_rate(self.rate.largest())

    # What breaks the series of snapshots

    def start_over(self, step: int) -> None:
        """With no history, after so many steps."""
        self.counter.load({"steps": step, "uncounted_steps": 0})
        self.guard.start_over(step)
        self.follow_schedule(Schedule(self.config, self.shape))
        self.reporter.load({"history": [], "drops": 0}, step, self.schedule)

    def take_over(self, earlier: "Run") -> None:
        """An attempt that failed leaves its clock, and what is left of any ramp that was asked for."""
        self.requests.take_over(earlier.requests, self.steps - earlier.steps)
        if (end := earlier.schedule.requested_end) is not None:
            request = Request.after(self.steps, max(1, end - earlier.steps), "the attempt before was asked to end")
            self._end(request.within(self.steps, self.last_step), earlier.rate.largest())

    def follow_schedule(self, schedule: Schedule) -> None:
        self.schedule = schedule
        schedule.follow(self.rate.user_rate())

    def restart_measuring(self, *, weights_are_final: bool) -> None:
        """Forget the snapshots and keep the drops."""
        self.schedule.restart()
        self.meter.forget()
        self.averages.discard_window()
        self.follow_weights()
        self._drop_unjudged_writes()
        if weights_are_final and not self.steps:
            self._begin()
            self.guard.begin(0)
        self.set_rate()
        self.schedule.plan_first_snapshot(self.steps, earliest=self.steps + (not weights_are_final))
        if self.schedule.due == self.steps and not self.schedule.search.is_on:
            self.meter.start()
            self.schedule.note_snapshot(self.steps)

    def _begin(self) -> None:
        """With the search, with a climb by the angle, or at the user's rate."""
        probe = self.searcher.probe
        why_not = self._why_no_search
        if probe is not None and not self.rate.knows_its_peak():
            why_not = "your scheduler's highest rate cannot be foreseen"
        if self.schedule.search.settled_rate is not None:
            return
        if not self.schedule.search.is_allowed or not (probe or why_not):
            self.schedule.begin_climb(may_warm_up=self.rate.may_warm_up())
        elif why_not:
            messages.tell_of_no_search(self.log, why_not)
        elif probe:
            self.schedule.begin_search(probe.idle_steps)

    def follow_shapes(self) -> None:
        if self.followed.has_new_shapes():
            self.follow_weights()

    def follow_layout(self, layout: Layout) -> None:
        self.followed.adopt(layout)
        self.constraints.follow(layout)
        self.meter.follow(layout)
        self.averages.follow(layout)
        self.searcher.follow(layout)
        self.guard.follow(layout)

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

    def close(self) -> None:
        """Let go of the optimizer, and free all tensors."""
        self.counter.close()
        self.optimizer_mode.detach()
        self.rate.detach(self.schedule.level)
        self.reporter.run_file.close()
        self.requests.close()
        self.schedule.restart()
        self.constraints.forget()
        self.averages.forget()
        self.searcher.forget()
        self.guard.forget()
        self.meter.forget()
