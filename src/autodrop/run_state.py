"""The parts of a run, which a step works on and a checkpoint replaces."""

from dataclasses import dataclass, field

from .config import AutoDropConfig
from .measuring.meter import Meter
from .policies import Policy, Run, make_policy
from .rate.learning_rate import LearningRate
from .rate.step_counter import StepCounter
from .reporting.log import Log
from .reporting.progress import Progress
from .reporting.run_file import RunFile
from .weights import Ranks, Weights


@dataclass
class RunState:
    config: AutoDropConfig
    shape: Run
    weights: Weights
    ranks: Ranks
    counter: StepCounter
    rate: LearningRate
    log: Log
    run_file: RunFile
    policy: Policy = field(init=False)
    progress: Progress = field(init=False)
    meter: Meter = field(init=False)

    def __post_init__(self) -> None:
        self.go_on_from(Progress(), make_policy(self.config, self.shape))
        self.meter = Meter(self.weights, self.ranks, self.policy.probe, offload=self.config.offload)

    def go_on_from(self, progress: Progress, policy: Policy) -> None:
        self.progress, self.policy = progress, policy
        self.run_file.follow(progress, policy)

    def set_rate(self) -> None:
        steps = self.progress.steps
        self.rate.set(steps, self.policy.scale(steps), self.policy.settings.min_lr)
        self.run_file.next_rate = max(self.rate.rates())

    def restart_measuring(self, *, weights_are_final: bool) -> None:
        """Forget the snapshots and keep the drops. The first new snapshot waits for the end of the warm-up."""
        progress = self.progress
        self.policy.restart()
        self.meter.forget()
        self.meter.follow_changes()
        progress.due = max(self.rate.state.warmup_steps, progress.steps + (not weights_are_final))
        self.set_rate()
        notes_first_weights = weights_are_final and not progress.steps and self.policy.begin(progress.due)
        if progress.due == progress.steps or notes_first_weights:
            self.meter.start()
        if progress.due == progress.steps:
            progress.due += self.policy.interval
