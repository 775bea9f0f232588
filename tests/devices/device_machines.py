"""Where a test's body runs. A body takes the type of device first, and returns plain data for the test to judge."""

import gc
import os
from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import torch
from accelerate.state import AcceleratorState, GradientState
from distributed.launcher import launch
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

# A fork need not load the libraries again, but it cannot run autograd once a real GPU has.
START_METHOD = "spawn" if torch.accelerator.is_available() else "fork"


class RealMachine:
    """Its device may also be the CPU."""

    def __init__(self, kind):
        self.kind = kind
        self.most_ranks = min(2, real_devices(kind))

    def run(self, body, *arguments, **options):
        if self.kind == "cuda":
            start_afresh_on_cuda()
        with forgetting_accelerate():
            return body(self.kind, *arguments, **options)

    def launch(self, world, body, *arguments):
        with patch.dict(os.environ):
            return launch(world, body, self.kind, *arguments, start_method=START_METHOD)


class SimulatedMachine:
    def __init__(self, kind, process):
        self.kind, self._process = kind, process

    def run(self, body, *arguments, **options):
        return self._process.submit(simulate, self.kind, body, *arguments, **options).result()

    def launch(self, world, body, *arguments):
        """The ranks are forks of the simulation's process, which has the libraries loaded."""
        return self._process.submit(launch, world, simulate, self.kind, body, *arguments, start_method="fork").result()


def simulate(kind, body, /, *arguments, **options):
    from simulated.runtime import run_on  # it needs a newer torch than the tests on real devices do

    with forgetting_accelerate():
        return run_on(kind, body, kind, *arguments, **options)


def is_simulated():
    """For a body to ask."""
    return is_in_torch_dispatch_mode()


@contextmanager
def forgetting_accelerate():
    """It keeps its settings in the environment and in its classes."""
    try:
        with patch.dict(os.environ):
            yield
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
        GradientState._reset_state()


def start_afresh_on_cuda():
    """As a simulated device does. AutoDrop leaves room for the peak so far, which an earlier test may have set."""
    take_the_workspaces_of_cublas()
    gc.collect()
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()


@cache
def take_the_workspaces_of_cublas():
    """They are megabytes that stay for good, one for each thread, and would be charged to some test."""
    layer = torch.nn.Linear(8, 8, device="cuda")
    layer(layer.weight).sum().backward()
    layer.bias.double().dot(layer.bias.double())


def prepare_simulation():
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # a process that has met a real GPU cannot fork
    import helpers  # noqa: F401
    import simulated.runtime  # noqa: F401
    import torch.distributed.fsdp

    torch.set_num_threads(1)
    gc.freeze()  # or each collection would walk all the libraries


def real_devices(kind):
    return getattr(torch, kind).device_count()
