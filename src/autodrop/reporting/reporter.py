"""Turns a run's events into its history, log lines, tracker values and the run file."""

import math
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from ..checkpoint.schema import HistoryState, Record, RunState
from ..guarding.findings import BlowUp, FalseAlarm
from ..schedule import Decision
from . import blow_ups, decisions, messages, threshold, trials
from .log import Log
from .run_file import RunFile
from .run_view import RunView
from .verdict import give_verdict


class Reporter:
    def __init__(
        self,
        run: RunView,
        log: Log,
        run_file: RunFile,
        publish: Callable[[dict[str, float], int], None],
        publish_once: Callable[[dict[str, float], int], None],
    ) -> None:
        """The last two send values, with their step, to the trackers: a measurement's, and those of the whole run."""
        self.run = run
        self._publish = publish
        self.log = log
        self.run_file = run_file
        self.history: list[Record] = []
        self.drops = 0
        self.verdict: list[str] | None = None
        self._publish_once = publish_once
        self._has_described_the_run = False
        self._checkpoints: list[tuple[int, Path]] = []
        self._damaged_from = math.inf  # the first step whose weights a blow-up that was not undone may have reached

    def note_choice(self, step: int) -> None:
        choice = self.run.rehearsal.choice
        assert choice is not None
        self._record(step, None, Decision("settled", trials.describe(choice)))
        trials.announce(self.log, choice, self.run.rate.groups())

    def note_decision(self, step: int, angle: float | None, decision: Decision, rate_before: float) -> None:
        if decision.event:
            decisions.explain(self.log, self.run, decision, step, rate_before)
        self._record(step, angle, decision)
        if self.run.config.policy == "paper":
            threshold.warn_if_out_of_reach(self.log, self.run, self.history)
        self._publish_the_last_record(decision.averaged)

    def note_finding(self, step: int, finding: BlowUp | FalseAlarm) -> None:
        """Raises if the run cannot go on."""
        event, reason = blow_ups.name(finding)
        if isinstance(finding, FalseAlarm) or finding.back_to is not None or reason != self._latest_reason():
            self._record(step, None, Decision(event, reason))
            self._publish_the_last_record(averaged=0)
        if isinstance(finding, BlowUp) and finding.back_to is None:
            self._damaged_from = min(self._damaged_from, finding.damaged_from)
        good = [path for at, path in self._checkpoints if at < self._damaged_from and path.exists()]
        blow_ups.tell(self.log, step, finding, self.run.config, good[-1] if good else None)

    def note_ending(self, step: int, decision: Decision) -> None:
        self._record(step, None, decision)
        decisions.announce_the_end(self.log, self.run.schedule, step, decision)

    def note_save(self, step: int, checkpoint_dir: Path) -> None:
        self._checkpoints = [*(pair for pair in self._checkpoints if pair[1] != checkpoint_dir), (step, checkpoint_dir)]
        self.run_file.save(checkpoint_dir)

    def note_load(self, step: int, checkpoint_dir: Path) -> None:
        self._checkpoints = [(step, checkpoint_dir)]
        self._damaged_from = 0 if any(record["event"] == "blow-up" for record in self.history) else math.inf
        self.run_file.load(checkpoint_dir)

    def end_step(self, step: int, last_step: int | None) -> None:
        self.run_file.refresh()
        if step and not self._has_described_the_run:
            self._describe_the_run(step)
        if last_step is not None and step >= last_step:
            self.sum_up(step)
            if step > last_step and not self.run.config.observe:
                messages.warn_of_an_overrun(self.log, self.run.schedule, last_step)

    def sum_up(self, step: int) -> None:
        if not (self.drops or self.run.config.observe or self.run.shape.keeps_its_decay):
            messages.warn_of_no_drop(self.log, self.history, step)

    def give_verdict(self, lowered: float) -> None:
        if self.verdict is not None:
            return
        self.verdict = give_verdict(self.run, self.history, self.run_file.logged(), lowered)
        for line in self.verdict:
            self.log.info(f"verdict: {line}")
        self.run_file.note_verdict(self.verdict)

    def state(self) -> HistoryState:
        return {"history": self.history, "drops": self.drops}

    def load(self, state: RunState) -> None:
        self.start_over(state["steps"])
        self.history += state["history"]
        self.drops = state["drops"]

    def start_over(self, step: int) -> None:
        self.history = []
        self.drops = 0
        self.verdict = None
        self.run_file.follow(step, self.history)

    def _describe_the_run(self, step: int) -> None:
        """For the trackers, which take only numbers."""
        self._has_described_the_run = True
        config = self.run.config
        options = {**asdict(config), f"policy_{config.policy}": 1}
        numbers = {name: float(value) for name, value in options.items() if isinstance(value, int | float)}
        rates = {"autodrop/given_lr": self.run.given_rate, "autodrop/found_lr": self.run.found_rate}
        self._publish_once(rates | {f"autodrop/options/{name}": value for name, value in numbers.items()}, step)

    def _publish_the_last_record(self, averaged: int) -> None:
        record = self.history[-1]
        values = {"autodrop/lr": record["lr"], "autodrop/drops": self.drops, "autodrop/averaging": averaged}
        angle = {} if record["angle"] is None else {"autodrop/angle": record["angle"]}
        self._publish(angle | values, record["step"])

    def _latest_reason(self) -> str | None:
        return next((record["reason"] for record in reversed(self.history) if record["event"] == "blow-up"), None)

    def _record(self, step: int, angle: float | None, decision: Decision) -> None:
        self.drops += decision.event == "drop"
        rate = self.run.rate.largest()
        self.history.append(Record(step=step, angle=angle, lr=rate, event=decision.event, reason=decision.reason))
        self.run_file.note_measurement()
