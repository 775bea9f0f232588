"""Each test runs on simulated devices, and again on real ones where the machine has them."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
import torch
from device_machines import RealMachine, SimulatedMachine, prepare_simulation, real_devices


@pytest.fixture(scope="session")
def simulation():
    """One process for all tests, apart from pytest's: libraries remember the devices that they once saw."""
    # A fork need not load the libraries again, but it cannot run autograd once a real GPU has.
    start_method = "spawn" if torch.accelerator.is_available() else "fork"
    with ProcessPoolExecutor(1, get_context(start_method), prepare_simulation) as process:
        yield process


def machine_fixture(*kinds, devices=1):
    @pytest.fixture(params=[f"{reality}-{kind}" for reality in ("simulated", "real") for kind in kinds])
    def machine(request):
        reality, kind = request.param.split("-")
        if reality == "simulated":
            return SimulatedMachine(kind, request.getfixturevalue("simulation"))
        if real_devices(kind) < devices:
            pytest.skip(f"needs {devices} real {kind} device(s)")
        return RealMachine(kind)

    return machine


any_gpu = machine_fixture("cuda", "mps")
apple_gpu = machine_fixture("mps")
cuda_gpu = machine_fixture("cuda")
two_cuda_gpus = machine_fixture("cuda", devices=2)
