"""Takes memory only where training will not miss it."""

import math
import mmap
import os
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

import psutil
import torch
from torch import Tensor

#: The size, type and device of a flat tensor.
Spec = tuple[int, torch.dtype, torch.device]
# Of a device's memory. A later batch may be longer than any so far.
_MARGIN = 0.02
_HOST_SHARE = 0.8  # of the host's free memory or disk; data loaders and saves need some too
_ALIGNMENT = 64
# Of torchrun, DeepSpeed, Open MPI, MPICH and Slurm, in which each says how many ranks share this machine.
_LOCAL_RANKS = (
    "LOCAL_WORLD_SIZE",
    "LOCAL_SIZE",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "SLURM_NTASKS_PER_NODE",
    "SLURM_STEP_TASKS_PER_NODE",
)
_COUNTED_RANKS = {1}
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")
# For each version: the folder, the limit's file, and the lines of `memory.stat` for what cannot be reclaimed.
_CONTROL_GROUP_FILES = {
    "": ("memory.max", ("anon", "shmem")),
    "memory": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


class NoRoom(MemoryError):
    def __init__(self, size: int, folder: str | os.PathLike[str] | None) -> None:
        disk = "" if folder is None else f" or on the disk of {folder}"
        super().__init__(f"there is no room for {size / 1e9:.3g} GB in the host's memory{disk}")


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
        if is_out_of_memory(error):
            return None
        raise


def is_out_of_memory(error: BaseException) -> bool:
    """Apple's GPUs raise a plain RuntimeError."""
    return isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error)


def allocate_on_host(specs: Sequence[Spec]) -> list[Tensor]:
    return [torch.empty(size, dtype=dtype, device="cpu") for size, dtype, _ in specs]


def allocate_off_the_device(specs: Sequence[Spec], folder: str | os.PathLike[str] | None) -> list[Tensor]:
    """In host memory, or else in a file of no name, which the system deletes with its last tensor or its process."""
    sizes = [size * dtype.itemsize for size, dtype, _ in specs]
    *starts, total = accumulate((-(-size // _ALIGNMENT) * _ALIGNMENT for size in sizes), initial=0)
    if not total or host_has_room(total):
        return allocate_on_host(specs)
    if not disk_has_room(total, folder):
        raise NoRoom(total, folder)
    with tempfile.TemporaryFile(dir=folder) as file:
        file.truncate(total)
        memory = torch.frombuffer(mmap.mmap(file.fileno(), total), dtype=torch.uint8)
    places = zip(starts, sizes, specs, strict=True)
    return [memory[start : start + size].view(dtype) for start, size, (_, dtype, _) in places]


def host_has_room(size: int) -> bool:
    """For so many bytes on each of this machine's ranks. The system would grant more, and kill the run on their use."""
    free = min(psutil.virtual_memory().available, *_room_in_control_groups(), math.inf)
    return bool(size * _local_ranks() <= _HOST_SHARE * free)


def disk_has_room(size: int, folder: str | os.PathLike[str] | None) -> bool:
    if folder is None:
        return False
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK) and size * _local_ranks() <= _HOST_SHARE * shutil.disk_usage(folder).free
    except OSError:
        return False


def note_ranks_on_this_machine(count: int) -> None:
    """For launchers that do not say, such as `spawn`. One that does also knows of ranks that train other models."""
    _COUNTED_RANKS.add(count)


def _local_ranks() -> int:
    said = (re.match(r"\d+", os.environ.get(name, "")) for name in _LOCAL_RANKS)  # Slurm writes "8(x2)"
    return max([*_COUNTED_RANKS, *(int(match[0]) for match in said if match)])


def _room_in_control_groups() -> Iterator[int]:
    """Slurm and containers limit a job's memory so, at any level of the tree."""
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else ():
        _, kind, path = line.split(":", 2)
        if kind in _CONTROL_GROUP_FILES:
            limit, used = _CONTROL_GROUP_FILES[kind]
            for group in (Path(path), *Path(path).parents):
                folder = _CONTROL_GROUPS / kind / group.relative_to("/")
                with suppress(OSError, ValueError):  # no such folder in a container, or no limit
                    sizes = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    yield int((folder / limit).read_text()) - sum(int(sizes.get(name, 0)) for name in used)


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
