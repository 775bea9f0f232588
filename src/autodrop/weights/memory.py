"""Takes device memory only where training will not miss it."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

#: The size, type and device of a flat tensor.
Spec = tuple[int, torch.dtype, torch.device]
# Of a device's memory. A later batch may be longer than any so far.
_MARGIN = 0.02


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
