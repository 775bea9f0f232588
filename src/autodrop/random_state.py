"""Keeps code that draws random numbers from changing a run."""

import pickle
import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch

_SEED = 0


class RandomState:
    """Of the global generators of Python, NumPy, the CPU and some devices."""

    def __init__(self, devices: Iterable[torch.device] = ()) -> None:
        self._python = random.getstate()
        self._numpy = np.random.get_state()
        self._cpu = torch.get_rng_state()
        self.devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in set(devices)
            if device.type not in ("cpu", "meta")
        }

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._cpu)
        for device, state in self.devices.items():
            torch.get_device_module(device).set_rng_state(state, device)

    def is_current(self) -> bool:
        """Whether nothing was drawn on the host since."""
        now = RandomState()
        same_numpy = pickle.dumps(self._numpy) == pickle.dumps(now._numpy)
        return same_numpy and self._python == now._python and torch.equal(self._cpu, now._cpu)


@contextmanager
def fixed_random_state(devices: Iterable[torch.device] = ()) -> Iterator[None]:
    """The block draws the same numbers each time, and afterwards every generator is as it was."""
    before = RandomState(devices)
    try:
        random.seed(_SEED)
        np.random.seed(_SEED)
        torch.default_generator.manual_seed(_SEED)
        for device in before.devices:
            module = torch.get_device_module(device)
            with module.device(device) if hasattr(module, "device") else nullcontext():  # a Mac has only one
                module.manual_seed(_SEED)
        yield
    finally:
        before.restore()


def devices_of(model: torch.nn.Module) -> set[torch.device]:
    """Those on which it may draw."""
    devices = {parameter.device for parameter in model.parameters()}
    if torch.distributed.is_available() and torch.distributed.is_initialized() and torch.accelerator.is_available():
        kind = torch.accelerator.current_accelerator()
        assert kind is not None
        devices.add(torch.device(kind.type, torch.accelerator.current_device_index()))  # offloaded weights go there
    return devices
