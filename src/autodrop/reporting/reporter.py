"""Turns a run's events into its history, log lines, tracker values and the run file."""

from collections.abc import Callable

from ..checkpoint.schema import HistoryState, Record
from ..config import AutoDropConfig
from ..schedule import Decision, RunShape, Schedule
from . import messages, threshold
from .log import Log
from .run_file import RunFile


class Reporter:
    def __init__(
        self,
        config: AutoDropConfig,
        shape: RunShape,
        log: Log,
        run_file: RunFile,
        publish: Callable[[dict[str, float], int], None],
    ) -> None:
        """`publish` sends values, with their step, to the trackers."""
        self._config = config
        self._shape = shape
        self._publish = publish
        self.log = log
        self.run_file = run_file
        self.history: list[Record] = []
        self.drops = 0

    def note_decision(
        self, step: int, angle: float | None, decision: Decision, schedule: Schedule, rates: tuple[float, float]
    ) -> None:
        """`rates` are the largest group's, before the decision and after it."""
        if decision.event:
            messages.explain(self.log, self._config, decision, schedule, step, *rates)
        self._record(step, angle, decision, rates[1])
        if self._config.policy == "paper":
            threshold.warn_if_out_of_reach(self.log, schedule, self.history, self._shape.total_steps)
        values = {"autodrop/lr": rates[1], "autodrop/drops": self.drops, "autodrop/averaging": decision.averaged}
        self._publish(values if angle is None else {"autodrop/angle": angle, **values}, step)

    def note_ending(self, step: int, decision: Decision, schedule: Schedule, rate: float) -> None:
        self._record(step, None, decision, rate)
        messages.announce_the_end(self.log, schedule, step, decision)

    def end_step(self, step: int, last_step: int | None, schedule: Schedule) -> None:
        self.run_file.refresh()
        if last_step is not None and step >= last_step:
            self.sum_up(step, schedule)
            if step > last_step and not self._config.observe:
                messages.warn_of_an_overrun(self.log, schedule, last_step)

    def sum_up(self, step: int, schedule: Schedule) -> None:
        if schedule.search.is_on and schedule.search.ladder is not None:
            messages.warn_of_an_unfinished_search(self.log, step, schedule.search.rate)
        elif not (self.drops or self._config.observe):
            messages.warn_of_no_drop(self.log, self.history, step)
        messages.give_advice(self.log, schedule)

    def state(self) -> HistoryState:
        return {"history": self.history, "drops": self.drops}

    def load(self, state: HistoryState, step: int, schedule: Schedule) -> None:
        self.history = list(state["history"])
        self.drops = state["drops"]
        self.run_file.follow(step, self.history, schedule)

    def _record(self, step: int, angle: float | None, decision: Decision, rate: float) -> None:
        self.drops += decision.event == "drop"
        self.history.append(Record(step=step, angle=angle, lr=rate, event=decision.event, reason=decision.reason))
        self.run_file.note_measurement()
