"""Keeps code that draws random numbers from changing a run."""

import random
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext

import numpy as np
import torch

_SEED = 0


@contextmanager
def fixed_random_state(devices: Iterable[torch.device] = ()) -> Iterator[None]:
    """The block draws the same numbers each time, and afterwards every generator is as it was."""
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        undo.callback(torch.set_rng_state, torch.get_rng_state())
        random.seed(_SEED)
        np.random.seed(_SEED)
        torch.default_generator.manual_seed(_SEED)
        for device in {device for device in devices if device.type not in ("cpu", "meta")}:
            module = torch.get_device_module(device)
            undo.callback(module.set_rng_state, module.get_rng_state(device), device)
            with module.device(device) if hasattr(module, "device") else nullcontext():  # a Mac has only one
                module.manual_seed(_SEED)
        yield
