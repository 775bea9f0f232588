"""Algorithm 1 of arXiv 2111.15317."""

from dataclasses import dataclass

from ..config import AutoDropConfig
from .base import Decision, Gap, Measurement, Policy, RunShape, Settings, State


@dataclass
class PaperState(State):
    window: str | None = None  # why an averaging window is open
    averaged: int = 0


class PaperPolicy(Policy):
    state: PaperState

    def __init__(self, config: AutoDropConfig, run: RunShape) -> None:
        interval = config.interval or run.steps_per_epoch
        if interval is None:
            raise ValueError(
                "AutoDrop: policy='paper' measures once an epoch, and the length of an epoch is unknown. "
                "Set `interval`, or give the controller `steps_per_epoch`."
            )
        settings = Settings.fill(config, interval=interval, factor=0.2, min_lr=1e-4, threshold=0.01, delay=20)
        super().__init__(settings, PaperState)

    def measurements_to_first_drop(self) -> int:
        return 2 + self.settings.delay

    def averages_at(self, step: int) -> bool:
        return self.state.window is not None

    def restart(self) -> None:
        self.state = PaperState(self.state.threshold, self.state.level)

    def update(self, step: int, measurement: Measurement) -> Decision:
        state = self.state
        self._remember(measurement, keep=2)
        opened = None
        if state.window is None:
            state.window = opened = self._saturation()
        if state.window is None or not measurement.finite:
            return Decision(averaged=state.averaged)

        state.averaged += 1
        if state.averaged < self.settings.delay:
            event = "saturated" if opened else None
            return Decision(event, opened, state.averaged, averaged=state.averaged, is_saturation=bool(opened))
        drop = Decision("drop", state.window, state.averaged, is_saturation=bool(opened))
        self._drop_by_factor()
        state.window, state.averaged = None, 0
        return drop

    def gap(self) -> Gap | None:
        angles, threshold = self.state.angles, self.state.threshold
        if self.state.window is not None:
            return None
        if len(angles) < 2:
            return Gap.too_few(len(angles), 2)
        change = abs(angles[1] - angles[0])
        text = f"the angle, {angles[1]:.2f}°, moved by {change:.3g}°, and a saturation needs less than {threshold:.3g}°"
        return Gap(change - threshold, text)

    def _saturation(self) -> str | None:
        if len(self.state.angles) < 2:
            return None
        before, now = self.state.angles
        change = abs(now - before)
        if change >= self.state.threshold:
            return None
        return f"the angle saturated at {now:.2f}°: it moved by {change:.3g}°, less than {self.state.threshold:.3g}°"
