"""A loop of the user's own, with an `Accelerator`."""

import weakref
from collections.abc import Callable
from typing import Any

from ..patches import Patches, weakly
from ..rate.optimizer import bare_optimizer
from ..rate.scheduler import bare_scheduler
from .loop import Connection, Host


class AccelerateHost(Host):
    def __init__(self, accelerator: Any) -> None:
        self.accelerator = accelerator
        self.output_dir = accelerator.project_dir
        self._hooks: list[Any] = []
        self._patches = Patches()
        weakref.finalize(self, self._patches.remove)  # a loop that raised never closed its controller

    def find_scheduler(self, optimizer: Any) -> Any:
        """Reads Accelerate's private `_schedulers`."""
        for scheduler in self.accelerator._schedulers:
            if bare_optimizer(bare_scheduler(scheduler).optimizer).param_groups is optimizer.param_groups:
                return scheduler
        return None

    def is_prepared(self, optimizer: Any) -> bool:
        """Reads Accelerate's private `_optimizers`."""
        return any(bare_optimizer(known) is optimizer for known in self.accelerator._optimizers)

    def connect(self, connection: Connection) -> None:
        checkpoints = _Checkpoints(connection)
        self._hooks = [
            self.accelerator.register_save_state_pre_hook(checkpoints.before_save),
            self.accelerator.register_load_state_pre_hook(checkpoints.before_load),
        ]
        self._patches.add(self.accelerator, "save_state", checkpoints.save_state)
        self._patches.add(self.accelerator, "load_state", checkpoints.load_state)

    def disconnect(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._patches.remove()

    def publish(self, values: dict[str, float], step: int) -> None:
        if self.accelerator.trackers:
            self.accelerator.log(values, step=step)


class _Checkpoints:
    """Accelerate has hooks, which get the folder last, only ahead of its own files.

    Ours are written after those, so that a save which is cut off early leaves the last one whole, and one which is cut
    off late leaves a state that is seen not to fit. An accelerator outlives its runs, and must not keep them in memory.
    """

    def __init__(self, connection: Connection) -> None:
        self._save = weakly(connection.save)
        self._load = weakly(connection.load)
        self._refuse_inside_the_average = weakly(connection.average.refuse_inside)
        self._check_the_weights = weakly(connection.resumer.check_the_weights)
        self._folders: list[str] | None = None  # to write to when Accelerate is done, while it saves

    def before_save(self, *args: Any) -> None:
        self._refuse_inside_the_average("save a state to resume from")
        (self._save if self._folders is None else self._folders.append)(args[-1])

    def before_load(self, *args: Any) -> None:
        self._load(args[-1])

    def save_state(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        folders: list[str] = []
        self._folders = folders
        try:
            location = method(*args, **kwargs)
        finally:
            self._folders = None
        for folder in folders:
            self._save(folder)
        return location

    def load_state(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        self._check_the_weights(are_of_that_checkpoint=True)
        return result
