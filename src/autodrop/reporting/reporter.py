"""Turns a run's events into its history, log lines, tracker values and the run file."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from ..checkpoint.schema import HistoryState, Record
from ..config import AutoDropConfig
from ..guarding.findings import BlowUp, FalseAlarm
from ..schedule import Decision, RunShape, Schedule
from . import blow_ups, decisions, messages, threshold
from .log import Log
from .run_file import RunFile
from .verdict import give_verdict


class Reporter:
    def __init__(
        self,
        config: AutoDropConfig,
        shape: RunShape,
        log: Log,
        run_file: RunFile,
        publish: Callable[[dict[str, float], int], None],
        publish_once: Callable[[dict[str, float], int], None],
    ) -> None:
        """The last two send values, with their step, to the trackers: a measurement's, and those of the whole run."""
        self._config = config
        self._shape = shape
        self._publish = publish
        self.log = log
        self.run_file = run_file
        self.history: list[Record] = []
        self.drops = 0
        self.verdict: list[str] | None = None
        self._publish_once = publish_once
        self._described: dict[str, float] | None = None
        self._last_checkpoint: Path | None = None

    def note_decision(
        self, step: int, angle: float | None, decision: Decision, schedule: Schedule, rates: tuple[float, float]
    ) -> None:
        """`rates` are the largest group's, before the decision and after it."""
        if decision.event:
            decisions.explain(self.log, self._config, decision, schedule, step, *rates)
        self._record(step, angle, decision, rates[1])
        if self._config.policy == "paper":
            threshold.warn_if_out_of_reach(self.log, schedule, self.history, self._shape.total_steps)
        values = {"autodrop/lr": rates[1], "autodrop/drops": self.drops, "autodrop/averaging": decision.averaged}
        self._publish(values if angle is None else {"autodrop/angle": angle, **values}, step)

    def note_finding(self, step: int, finding: BlowUp | FalseAlarm, schedule: Schedule, rate: float) -> None:
        """Raises if the run cannot go on."""
        event, reason = blow_ups.name(finding)
        if isinstance(finding, FalseAlarm) or finding.back_to is not None or reason != self._latest_reason():
            self._record(step, None, Decision(event, reason), rate)
            self._publish({"autodrop/lr": rate, "autodrop/drops": self.drops, "autodrop/averaging": 0}, step)
        blow_ups.tell(self.log, step, finding, self._config, self._last_checkpoint)

    def note_save(self, checkpoint_dir: Path) -> None:
        self._last_checkpoint = checkpoint_dir
        self.run_file.save(checkpoint_dir)

    def note_load(self, checkpoint_dir: Path) -> None:
        self._last_checkpoint = checkpoint_dir
        self.run_file.load(checkpoint_dir)

    def give_verdict(self, schedule: Schedule, lowered: float) -> None:
        if self.verdict is not None:
            return
        self.verdict = give_verdict(self._config, schedule, self.history, self.run_file.logged(), lowered)
        for line in self.verdict:
            self.log.info(f"verdict: {line}")
        self.run_file.note_verdict(self.verdict)

    def note_ending(self, step: int, decision: Decision, schedule: Schedule, rate: float) -> None:
        self._record(step, None, decision, rate)
        decisions.announce_the_end(self.log, schedule, step, decision)

    def end_step(self, step: int, last_step: int | None, schedule: Schedule) -> None:
        self.run_file.refresh()
        self._describe_the_run(step, schedule)
        if last_step is not None and step >= last_step:
            self.sum_up(step, schedule)
            if step > last_step and not self._config.observe:
                messages.warn_of_an_overrun(self.log, schedule, last_step)

    def sum_up(self, step: int, schedule: Schedule) -> None:
        if schedule.search.is_on and schedule.search.ladder is not None:
            messages.warn_of_an_unfinished_search(self.log, step, schedule.search.rate)
        elif not (self.drops or self._config.observe or schedule.keeps_its_decay):
            messages.warn_of_no_drop(self.log, self.history, step)
        messages.give_advice(self.log, schedule)

    def state(self) -> HistoryState:
        return {"history": self.history, "drops": self.drops}

    def load(self, state: HistoryState, step: int, schedule: Schedule) -> None:
        self.history = list(state["history"])
        self.drops = state["drops"]
        self.verdict = None
        self.run_file.follow(step, self.history, schedule)

    def _describe_the_run(self, step: int, schedule: Schedule) -> None:
        """For the trackers, which take only numbers: at the first step, and again when the rate has settled."""
        if step == 0 or "autodrop/found_lr" in (self._described or {}):
            return
        values = {"autodrop/given_lr": schedule.user.rate}
        if not (schedule.search.is_on or schedule.is_climbing):
            values["autodrop/found_lr"] = schedule.user.rate * schedule.settled_level
        if self._described is None:
            options = {**asdict(self._config), f"policy_{self._config.policy}": 1}
            numbers = {name: float(value) for name, value in options.items() if isinstance(value, int | float)}
            self._publish_once(values | {f"autodrop/options/{name}": value for name, value in numbers.items()}, step)
        elif values != self._described:
            self._publish_once(values, step)
        self._described = values

    def _latest_reason(self) -> str | None:
        return next((record["reason"] for record in reversed(self.history) if record["event"] == "blow-up"), None)

    def _record(self, step: int, angle: float | None, decision: Decision, rate: float) -> None:
        self.drops += decision.event == "drop"
        self.history.append(Record(step=step, angle=angle, lr=rate, event=decision.event, reason=decision.reason))
        self.run_file.note_measurement()
