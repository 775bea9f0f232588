"""A loop of the user's own, with an `Accelerator`."""

import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ..patches import Patches, weakly
from ..rate.optimizer import bare_optimizer
from ..rate.scheduler import bare_scheduler
from ..reporting.tracking import Tracker
from ..weights.names import wrappers
from .loop import Connection, Host
from .trackers import of_accelerator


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
        """Reads Accelerate's private `_models`."""
        model = wrappers(connection.resumer.loaded_run().model)[-1]
        is_prepared = any(wrappers(known)[-1] is model for known in self.accelerator._models)
        # An accelerator outlives its runs, and must not keep their models in memory.
        refuse = weakly(connection.average.refuse_inside)
        save = _Afterwards(weakly(connection.save), partial(refuse, "save a state to resume from"))
        load = _Afterwards(partial(weakly(connection.load), has_its_model=is_prepared), partial(refuse, "load a state"))
        self._hooks = [
            self.accelerator.register_save_state_pre_hook(save.hook),
            self.accelerator.register_load_state_pre_hook(load.hook),
        ]
        self._patches.add(self.accelerator, "save_state", save.stand_in)
        self._patches.add(self.accelerator, "load_state", load.stand_in)

    def disconnect(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._patches.remove()

    def publish(self, values: dict[str, float], step: int) -> None:
        if self.accelerator.trackers:
            self.accelerator.log(values, step=step)

    def trackers(self) -> Iterator[Tracker]:
        return of_accelerator(self.accelerator)


class _Afterwards:
    """Accelerate has hooks, which get the folder last, only ahead of its own files. This acts once those are done.

    So a save that is cut off early leaves the last one whole, and a load can check the state against the model.
    """

    def __init__(self, action: Callable[[str], None], refuse: Callable[[], None]) -> None:
        self._action = action
        self._refuse = refuse
        self._folders: list[str] | None = None  # while the patched method runs

    def hook(self, *args: Any) -> None:
        self._refuse()
        (self._action if self._folders is None else self._folders.append)(args[-1])

    def stand_in(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        folders: list[str] = []
        self._folders = folders
        try:
            result = method(*args, **kwargs)
        finally:
            self._folders = None
        for folder in folders:
            self._action(folder)
        return result
