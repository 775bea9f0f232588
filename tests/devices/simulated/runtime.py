"""Puts simulated devices behind `torch.cuda` or `torch.mps`, so that code written for real ones runs as it is.

Not modelled: streams and asynchrony, the allocator's rounding and fragments, memory that a kernel takes for itself or
that a storage gains by its own `resize_`, a device's arithmetic, pinned memory, and groups beside the default one.
"""

from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import torch
import torch.distributed as dist

from .calls import Calls
from .graphs import Graph, capturing
from .hardware import Hardware
from .kernels import Kernels
from .memory import TOTAL_BYTES
from .process_groups import SimulatedGroup

RANDOM_STATE_FUNCTIONS = ("get_rng_state", "set_rng_state")


def run_on(kind, function, *arguments, **options):
    """Call `function` on a machine that has fresh devices of `kind`: "cuda" or "mps"."""
    hardware = Hardware(kind)
    kernels = Kernels(hardware)
    replacements = {
        getattr(torch, kind): cuda_functions(hardware) if kind == "cuda" else mps_functions(hardware),
        torch.accelerator: accelerator_functions(hardware),
        torch._C: native_functions(hardware),
        dist: {"init_process_group": partial(init_process_group, hardware)},
        dist.ProcessGroup: {"_device_types": property(lambda _: hardware.process_group.device_types())},
    }
    if kind == "cuda":  # where Trainer looks for them
        replacements[torch.cuda.random] = {name: replacements[torch.cuda][name] for name in RANDOM_STATE_FUNCTIONS}
    with ExitStack() as stack:
        for owner, members in replacements.items():
            stack.enter_context(patch.multiple(owner, **members))
        with kernels, Calls(hardware, kernels):
            return function(*arguments, **options)


class Event:
    """All work is done by the time that it is launched, so there is never anything to wait for."""

    def __init__(self, *_, **__):
        pass

    record = wait = synchronize = __init__


class Stream:
    def __init__(self, hardware, *_, **__):
        self._hardware = hardware

    def wait_stream(self, _):
        pass

    wait_event = wait_stream

    def record_event(self):
        return Event()

    def is_capturing(self):
        return self._hardware.capture is not None


def init_process_group(hardware, backend, **options):
    hardware.process_group = SimulatedGroup(backend, **options)


def accelerator_functions(hardware):
    return {
        "is_available": lambda: True,
        "device_count": lambda: hardware.count,
        "current_accelerator": lambda check_available=False: torch.device(hardware.kind),
        "current_device_index": lambda: hardware.current,
        "set_device_index": partial(set_device, hardware),
        "current_stream": partial(Stream, hardware),
        "synchronize": lambda device=None: hardware.sync(),
    }


def native_functions(hardware):
    """What torch.accelerator's functions for memory are built on. They keep their own checks of arguments."""
    return {
        "_get_accelerator": lambda: torch.device(hardware.kind),
        "_accelerator_isAllocatorInitialized": lambda: True,
        "_accelerator_getDeviceStats": lambda index: hardware.memory(index).statistics(),
        "_accelerator_getMemoryInfo": lambda index: hardware.memory(index).free_and_total(),
        "_accelerator_resetPeakStats": lambda index: hardware.memory(index).reset_peaks(),
        "_accelerator_emptyCache": hardware.empty_caches,
    }


def generator_functions(hardware):
    """Each device's state is only kept. Its random numbers are the host's."""
    states = [torch.tensor([-1])] * hardware.count
    return {
        "manual_seed": lambda seed: states.__setitem__(hardware.current, torch.tensor([seed])),
        "get_rng_state": lambda device=hardware.kind: states[hardware.resolve(device).index],
        "set_rng_state": lambda state, device=hardware.kind: states.__setitem__(hardware.resolve(device).index, state),
    }


def cuda_functions(hardware):
    memory = hardware.memory
    return {
        "is_available": lambda: True,
        "is_initialized": lambda: True,
        "is_bf16_supported": lambda *_, **__: True,
        **generator_functions(hardware),
        "manual_seed_all": lambda seed: None,
        "device_count": lambda: hardware.count,
        "current_device": lambda: hardware.current,
        "set_device": partial(set_device, hardware),
        "device": partial(using_device, hardware),
        "get_device_properties": lambda device=None: SimpleNamespace(total_memory=TOTAL_BYTES),
        "memory_allocated": lambda device=None: memory(device).allocated,
        "memory_stats": lambda device=None: memory(device).requests(),
        "memory_reserved": lambda device=None: memory(device).reserved,
        "max_memory_allocated": lambda device=None: memory(device).peak_allocated,
        "max_memory_reserved": lambda device=None: memory(device).peak_reserved,
        "mem_get_info": lambda device=None: memory(device).free_and_total(),
        "reset_peak_memory_stats": lambda device=None: memory(device).reset_peaks(),
        "set_per_process_memory_fraction": lambda fraction, device=None: memory(device).set_fraction(fraction),
        "get_per_process_memory_fraction": lambda device=None: memory(device).limit / TOTAL_BYTES,
        "empty_cache": hardware.empty_caches,
        "synchronize": lambda device=None: hardware.sync(),
        "set_sync_debug_mode": lambda mode: setattr(hardware, "warns_of_syncs", mode == "warn"),
        "Event": Event,
        "Stream": partial(Stream, hardware),
        "current_stream": partial(Stream, hardware),
        "stream": nullcontext,
        "CUDAGraph": Graph,
        "graph": partial(capturing, hardware),
        "is_current_stream_capturing": lambda: hardware.capture is not None,
    }


def mps_functions(hardware):
    return {
        "is_available": lambda: True,
        **generator_functions(hardware),
        "device_count": lambda: hardware.count,
        "current_allocated_memory": lambda: hardware.memory().allocated,
        "driver_allocated_memory": lambda: hardware.memory().reserved,
        "recommended_max_memory": lambda: TOTAL_BYTES,
        "set_per_process_memory_fraction": hardware.memory().set_fraction,
        "empty_cache": hardware.empty_caches,
        "synchronize": hardware.sync,
    }


def set_device(hardware, device):
    hardware.current = hardware.resolve(device).index


@contextmanager
def using_device(hardware, device):
    with patch.object(hardware, "current", hardware.resolve(device).index):
        yield
