"""Takes memory only where training will not miss it."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import psutil
import torch
from torch import Tensor

#: The size, type and device of a flat tensor.
Spec = tuple[int, torch.dtype, torch.device]
# Of a device's memory. A later batch may be longer than any so far.
_MARGIN = 0.02
_HOST_SHARE = 0.8  # of the host's free memory; data loaders and saves need some too
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")
# For each version: the folder, the limit's file, and the line of `memory.stat` for what cannot be reclaimed.
_CONTROL_GROUP_FILES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def try_allocate(specs: Sequence[Spec]) -> list[Tensor] | None:
    """Empty tensors, or `None` if a device cannot spare them all."""
    needs: Counter[torch.device] = Counter()
    for size, dtype, device in specs:
        needs[device] += size * dtype.itemsize
    if not all(device.type == "cpu" or size <= _spare_bytes(device) for device, size in needs.items()):
        return None
    try:
        return [torch.empty(size, dtype=dtype, device=device) for size, dtype, device in specs]
    except RuntimeError as error:
        # Apple's GPUs raise a plain RuntimeError.
        if isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error):
            return None
        raise


def allocate_on_host(specs: Sequence[Spec]) -> list[Tensor]:
    return [torch.empty(size, dtype=dtype, device="cpu") for size, dtype, _ in specs]


def host_has_room(size: int) -> bool:
    """For so many bytes on each of this machine's ranks. The system would grant more, and kill the run on their use."""
    local_ranks = int(os.environ.get("LOCAL_WORLD_SIZE") or 1)
    return size * local_ranks <= _HOST_SHARE * min(
        psutil.virtual_memory().available, *_room_in_control_groups(), math.inf
    )


def _room_in_control_groups() -> Iterator[int]:
    """Slurm and containers limit a job's memory so, at any level of the tree."""
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else ():
        _, kind, path = line.split(":", 2)
        if kind in _CONTROL_GROUP_FILES:
            limit, used = _CONTROL_GROUP_FILES[kind]
            for group in (Path(path), *Path(path).parents):
                folder = _CONTROL_GROUPS / kind / group.relative_to("/")
                with suppress(OSError, ValueError, KeyError):  # no such folder in a container, or no limit
                    sizes = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    yield int((folder / limit).read_text()) - int(sizes[used])


def _spare_bytes(device: torch.device) -> float:
    """Between steps the activations are freed, so what fits now may not fit beside the next forward pass."""
    try:
        module = torch.get_device_module(device)
        is_old_torch = not hasattr(torch.accelerator, "get_memory_info")
        source = module if is_old_torch else torch.accelerator
        free, total = source.mem_get_info(device) if is_old_torch else source.get_memory_info(device)
        # The device's own count of free memory knows nothing of a cap on this process.
        cap = total * getattr(module, "get_per_process_memory_fraction", lambda _: 1.0)(device)
        usable = min(cap, free + source.memory_reserved(device))
        return float(usable - source.max_memory_reserved(device) - _MARGIN * total)
    except (AttributeError, RuntimeError, ValueError):  # this kind of device does not say
        return float("inf")
