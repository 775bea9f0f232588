"""Turns a run's events into its history, log lines, tracker values and the run file."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from ..checkpoint.schema import HistoryState, Record, RunState
from ..guarding.findings import BlowUp, FalseAlarm
from ..schedule import Decision
from . import blow_ups, decisions, messages, texts, threshold, tracking, trials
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
        trackers: Callable[[], Iterator[tracking.Tracker]],
    ) -> None:
        """`publish` sends a measurement's values, with its step, to all trackers."""
        self.run = run
        self._publish = publish
        self.log = log
        self.run_file = run_file
        self.history: list[Record] = []
        self.drops = 0
        self.verdict: list[str] | None = None
        self._tell_trackers = partial(tracking.tell, trackers, log)
        self._loss: float | None = None
        self._has_described_the_run = False
        self._checkpoints: list[tuple[int, Path]] = []
        self._damaged_from = math.inf  # the first step whose weights a blow-up that was not undone may have reached

    def note_choice(self, step: int) -> None:
        choice = self.run.rehearsal.choice
        assert choice is not None
        self._record(step, None, Decision("settled", trials.describe(choice)))
        trials.announce(self.log, choice, self.run.rate.groups())

    def note_loss(self, step: int, loss: float) -> None:
        """The mean of the latest steps."""
        self._loss = loss
        self.run_file.note_loss(step, loss)

    def note_decision(self, step: int, angle: float | None, decision: Decision, rate_before: float) -> None:
        if decision.event:
            decisions.explain(
                self.log, self.run, decision, step=step, rate_before=rate_before, loss=self._loss, angle=angle
            )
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

    def give_verdict(self, step: int, lowered: float) -> None:
        self.sum_up(step)
        if self.verdict is not None or not step:
            return
        verdict = self.verdict = give_verdict(
            self.run,
            self.history,
            self.run_file.logged(),
            step=step,
            lowered=lowered,
            saw_losses=self._loss is not None,
        )
        self._tell_trackers(lambda tracker: tracker.text("decisions", texts.decisions(self.history), step))
        self._tell_trackers(lambda tracker: tracker.text("verdict", texts.as_a_list(verdict), step))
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
        """After the first step, by when the user has begun their trackers' runs."""
        self._has_described_the_run = True
        self._tell_trackers(lambda tracker: tracker.settings(texts.settings(self.run)))
        if (choice := self.run.rehearsal.choice) is not None and choice["trials"]:
            self._tell_trackers(lambda tracker: tracker.text("trials", texts.trials(choice), step))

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
