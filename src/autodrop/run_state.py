"""The parts of a run, which a step works on and a checkpoint replaces."""

from dataclasses import dataclass, field

from .averaging.batch_statistics import BatchStatistics
from .config import AutoDropConfig
from .measuring.meter import Meter
from .rate.learning_rate import LearningRate
from .rate.step_counter import StepCounter
from .reporting.log import Log
from .reporting.progress import Progress, Record
from .reporting.run_file import RunFile
from .schedule import Policy, RunShape, UserRate, make_policy
from .schedule.finishing import Request
from .weights import Ranks, Weights
from .weights.writes import OutsideWrites


@dataclass
class RunState:
    config: AutoDropConfig
    shape: RunShape
    cap: int | None  # the most steps that the run will take, also where it is planned as open-ended
    weights: Weights
    ranks: Ranks
    counter: StepCounter
    rate: LearningRate
    log: Log
    run_file: RunFile
    statistics: BatchStatistics
    policy: Policy = field(init=False)
    progress: Progress = field(init=False)
    meter: Meter = field(init=False)
    writes: OutsideWrites = field(init=False)
    has_begun: bool = False  # with a step or a load
    request: Request | None = None  # to end the run; it waits until all ranks know of it

    def __post_init__(self) -> None:
        self.go_on_from(Progress(), make_policy(self.config, self.shape))
        self.meter = Meter(self.weights, self.ranks, self.policy.sampling, offload=self.config.offload)
        self.writes = OutsideWrites(self.weights)

    @property
    def last_step(self) -> int | None:
        return self.policy.requested_end or self.cap

    @property
    def is_finished(self) -> bool:
        return self.last_step is not None and self.progress.steps >= self.last_step

    def note_load(self, uncounted_steps: int = 0, written: list[str] | None = None) -> None:
        self.has_begun, self.request = True, None
        self.meter.forget_running_average()
        self.counter.reset(uncounted_steps)
        self.writes.reset(written)

    def follow_weights(self) -> bool:
        """Take up parameters that are new, frozen or reshaped. Returns whether that ended a series of snapshots."""
        was_started = self.meter.is_started
        if not (self.meter.follow_changes() and was_started):
            return False
        self.log.info(f"step {self.progress.steps}: the trainable parameters have changed, so measuring restarts.")
        self.policy.restart()
        return True

    def go_on_from(self, progress: Progress, policy: Policy) -> None:
        self.progress, self.policy = progress, policy
        self._tell_policy_of_the_rate()
        self.run_file.follow(progress, policy)

    def follow_policy(self, policy: Policy) -> None:
        """In mid-run, with the record so far."""
        self.policy = self.run_file.policy = policy

    def follow_shapes(self) -> None:
        if self.meter.has_new_shapes():
            self.follow_weights()

    def add_step_to_the_mean(self) -> None:
        self.follow_shapes()
        self.meter.take_in_step()

    def record(self, record: Record) -> None:
        self.progress.history.append(record)
        self.run_file.note_measurement()

    def drop_unjudged_writes(self) -> None:
        """No measurement will tell whether they were harmless, so the running average cannot reach across them."""
        if self.meter.running_average.vectors and any(self.ranks.gather(bool(self.writes.names()))):
            self.meter.forget_running_average()
        self.writes.clear()

    def set_rate(self) -> None:
        steps = self.progress.steps
        self._tell_policy_of_the_rate()
        self.rate.set(steps, self.policy.scale(steps), self.policy.floor(steps))
        self.run_file.next_rate = max(self.rate.rates())

    def restart_measuring(self, *, weights_are_final: bool) -> None:
        """Forget the snapshots and keep the drops. The first new snapshot waits until the rate has risen."""
        progress = self.progress
        self.policy.restart()
        self.meter.forget()
        self.meter.follow_changes()
        self.drop_unjudged_writes()
        if weights_are_final and not progress.steps:
            self.policy.begin(may_warm_up=self.rate.may_warm_up())
        self.set_rate()
        progress.due = max(self.policy.first_snapshot(), progress.steps + (not weights_are_final))
        if progress.due == progress.steps:
            self.meter.start()
            progress.due += self.policy.interval

    def _tell_policy_of_the_rate(self) -> None:
        self.policy.user = UserRate(self.rate.peak(), self.rate.state.warmup_steps)
