"""AutoDrop's shipped controller, and two ablations of its default policy."""

from dataclasses import replace
from typing import Any
from unittest.mock import patch

from autodrop import AutoDropController
from autodrop.policies import Decision, Measurement
from autodrop.policies.auto import AutoPolicy

from .peers import FLOOR
from .training import Training

FIXED_RAMP_PERCENT = 60
PAPER_EPOCHS = 200


class FixedTiming(AutoPolicy):
    """Sees no angle, so its deadline decides."""

    def update(self, step: int, measurement: Measurement) -> Decision:
        return super().update(step, Measurement(None, measurement.finite))

    def _is_past_deadline(self, step: int) -> bool:
        return 100 * step > FIXED_RAMP_PERCENT * self._total


class NoAveraging(AutoPolicy):
    """Changes the rate in the same way, and never the weights."""

    def update(self, step: int, measurement: Measurement) -> Decision:
        return replace(super().update(step, measurement), weight=0, share=None)


def _train(training: Training, **options: Any) -> dict[str, Any]:
    task, optimizer = training.task, training.usual_optimizer()
    controller = AutoDropController(training.model, optimizer, warmup_steps=task.warmup_steps, **options)
    for _ in range(task.steps):
        training.step(optimizer)
        controller.step()
    controller.close()
    drops = [record for record in controller.history if record["event"] == "drop"]
    return {
        "drops": [[record["step"], round(record["lr"] / training.rate, 3)] for record in drops],
        "met_deadline": any("did not saturate" in record["reason"] for record in drops),
    }


def auto(training: Training) -> dict[str, Any]:
    return _train(training, total_steps=training.task.steps)


def open_ended(training: Training) -> dict[str, Any]:
    return _train(training)


def paper(training: Training, threshold: float) -> dict[str, Any]:
    """No run here lasts the 22 epochs that its defaults need, so each is cut into the paper's 200 intervals."""
    interval = training.task.steps // PAPER_EPOCHS
    return _train(training, policy="paper", interval=interval, threshold=threshold, min_lr=FLOOR * training.rate)


def smoothed(training: Training, windows: int) -> dict[str, Any]:
    return _train(training, policy="smoothed", interval=max(1, round(training.task.steps / windows)))


def ablated(training: Training, policy: type[AutoPolicy]) -> dict[str, Any]:
    with patch.dict("autodrop.policies.POLICIES", auto=policy):
        return auto(training)
