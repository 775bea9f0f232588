"""A loop of the user's own, with an `Accelerator`."""

import weakref
from collections.abc import Callable
from typing import Any

from ..rate.optimizer import bare_optimizer
from ..rate.scheduler import bare_scheduler
from .loop import Host


class AccelerateHost(Host):
    def __init__(self, accelerator: Any) -> None:
        self.accelerator = accelerator
        self.output_dir = accelerator.project_dir
        self._hooks: list[Any] = []

    def find_scheduler(self, optimizer: Any) -> Any:
        """Reads Accelerate's private `_schedulers`."""
        for scheduler in self.accelerator._schedulers:
            if bare_optimizer(bare_scheduler(scheduler).optimizer).param_groups is optimizer.param_groups:
                return scheduler
        return None

    def is_prepared(self, optimizer: Any) -> bool:
        """Reads Accelerate's private `_optimizers`."""
        return any(bare_optimizer(known) is optimizer for known in self.accelerator._optimizers)

    def connect(self, save: Callable[[Any], None], load: Callable[[Any], None], release: Callable[[], None]) -> None:
        self._hooks = [
            self.accelerator.register_save_state_pre_hook(_weak_hook(save)),
            self.accelerator.register_load_state_pre_hook(_weak_hook(load)),
        ]

    def disconnect(self) -> None:
        for hook in self._hooks:
            hook.remove()

    def publish(self, values: dict[str, float], step: int) -> None:
        if self.accelerator.trackers:
            self.accelerator.log(values, step=step)


def _weak_hook(method: Callable[[str], None]) -> Callable[..., None]:
    """An accelerator outlives its runs, and must not keep their models in memory. Its hooks get the folder last."""
    reference = weakref.WeakMethod(method)

    def hook(*args: Any) -> None:
        if (bound := reference()) is not None:
            bound(args[-1])

    return hook
