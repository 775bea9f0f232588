"""Where a test's body runs. A body takes the type of device first, and returns plain data for the test to judge."""

import gc
import os

import torch
from distributed.launcher import launch
from simulated.runtime import run_on


class RealMachine:
    def __init__(self, kind):
        self.kind = kind

    def run(self, body, *arguments, **options):
        return body(self.kind, *arguments, **options)

    def launch(self, world, body, *arguments):
        return launch(world, body, self.kind, *arguments, start_method="spawn")


class SimulatedMachine:
    def __init__(self, kind, process):
        self.kind, self._process = kind, process

    def run(self, body, *arguments, **options):
        return self._process.submit(run_on, self.kind, body, self.kind, *arguments, **options).result()

    def launch(self, world, body, *arguments):
        """The ranks are forks of the simulation's process, which has the libraries loaded."""
        on_each_rank = (run_on, self.kind, body, self.kind, *arguments)
        return self._process.submit(launch, world, *on_each_rank, start_method="fork").result()


def prepare_simulation():
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # a process that has met a real GPU cannot fork
    import helpers  # noqa: F401
    import torch.distributed.fsdp

    torch.set_num_threads(1)
    gc.freeze()  # or each collection would walk all the libraries


def real_devices(kind):
    return getattr(torch, kind).device_count()
