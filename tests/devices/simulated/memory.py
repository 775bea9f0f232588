"""One device's memory, behind a caching allocator that neither rounds nor fragments."""

import torch

TOTAL_BYTES = 2**30


class Memory:
    def __init__(self, kind):
        self._kind = kind
        self.limit = TOTAL_BYTES  # of this process; as on CUDA, `free_and_total` does not show it
        self.allocated = self.reserved = self.peak_allocated = self.peak_reserved = 0

    def change(self, size):
        """Take `size` bytes, or hand them back to the cache if it is negative."""
        if size > 0 and self.allocated + size > self.limit:
            self.empty_cache()  # the real allocators try this before they give up
            if self._kind == "mps":
                raise RuntimeError(f"MPS backend out of memory. Tried to allocate {size} bytes on private pool.")
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} bytes.")
        self.allocated += size
        self.reserved = max(self.reserved, self.allocated)
        self.peak_allocated = max(self.peak_allocated, self.allocated)
        self.peak_reserved = max(self.peak_reserved, self.reserved)

    def empty_cache(self):
        self.reserved = self.allocated

    def reset_peaks(self):
        self.peak_allocated, self.peak_reserved = self.allocated, self.reserved

    def set_fraction(self, fraction):
        self.limit = round(fraction * TOTAL_BYTES)

    def free_and_total(self):
        return TOTAL_BYTES - self.reserved, TOTAL_BYTES

    def requests(self):
        return {"requested_bytes.all.current": self.allocated, "requested_bytes.all.peak": self.peak_allocated}

    def statistics(self):
        return {
            "allocated_bytes": {"all": {"current": self.allocated, "peak": self.peak_allocated}},
            "reserved_bytes": {"all": {"current": self.reserved, "peak": self.peak_reserved}},
        }


class Allocation:
    """Lives as long as the storage that it is set on. With no `memory`, it is counted nowhere."""

    def __init__(self, device, memory):
        self.device, self._memory, self._size = device, memory, 0

    def resize(self, size):
        if self._memory is not None and size != self._size:
            self._memory.change(size - self._size)
            self._size = size

    def __del__(self):
        self.resize(0)
