"""Algorithm 1 of arXiv 2111.15317."""

from ..config import AutoDropConfig
from .rule import Rule, Settings
from .state import State
from .values import Gap, RunShape


class PaperRule(Rule):
    forgets_at_a_drop = False

    def __init__(self, config: AutoDropConfig, shape: RunShape) -> None:
        interval = config.interval or shape.steps_per_epoch
        if interval is None:
            raise ValueError(
                "AutoDrop: policy='paper' measures once an epoch, and the length of an epoch is unknown. "
                "Set `interval`, or give the controller `steps_per_epoch`."
            )
        settings = Settings.fill(config, interval=interval, factor=0.2, min_lr=1e-4, threshold=0.01, delay=20)
        super().__init__(settings, kept_angles=2)

    def saturation(self, state: State) -> str | None:
        if len(state.angles) < 2:
            return None
        before, now = state.angles
        change = abs(now - before)
        if change >= state.threshold:
            return None
        return f"the angle saturated at {now:.2f}°: it moved by {change:.3g}°, less than {state.threshold:.3g}°"

    def gap(self, state: State) -> Gap:
        if len(state.angles) < 2:
            return Gap.too_few(len(state.angles), 2)
        before, now = state.angles
        change = abs(now - before)
        text = f"the angle, {now:.2f}°, moved by {change:.3g}°, and a saturation needs less than {state.threshold:.3g}°"
        return Gap(change - state.threshold, text)

    def measurements_to_first_drop(self) -> int:
        return 2 + self.settings.delay
