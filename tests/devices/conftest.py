"""Each test runs on simulated devices, and again on real ones where the machine has them."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
import torch
from device_machines import START_METHOD, RealMachine, SimulatedMachine, prepare_simulation, real_devices

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # for deterministic kernels; read at the first product


@pytest.fixture(scope="session")
def simulation():
    """One process for all tests, apart from pytest's: libraries remember the devices that they once saw."""
    if not hasattr(torch.overrides, "redispatch_function"):
        pytest.skip(f"the simulation needs a newer torch than {torch.__version__}")
    with ProcessPoolExecutor(1, get_context(START_METHOD), prepare_simulation) as process:
        yield process


def real_machine(kind, devices=1):
    if real_devices(kind) < devices:
        pytest.skip(f"needs {devices} real {kind} device(s)")
    return RealMachine(kind)


def machine_fixture(*kinds, devices=1):
    @pytest.fixture(params=[f"{reality}-{kind}" for reality in ("simulated", "real") for kind in kinds])
    def machine(request):
        reality, kind = request.param.split("-")
        if reality == "simulated":
            return SimulatedMachine(kind, request.getfixturevalue("simulation"))
        return real_machine(kind, devices)

    return machine


@pytest.fixture(scope="module", params=["stand-in-cpu", "real-cuda"])
def gpu_or_cpu(request):
    """For runs that would take too long to simulate."""
    return real_machine("cuda") if request.param == "real-cuda" else RealMachine("cpu")


any_gpu = machine_fixture("cuda", "mps")
apple_gpu = machine_fixture("mps")
cuda_gpu = machine_fixture("cuda")
two_cuda_gpus = machine_fixture("cuda", devices=2)
