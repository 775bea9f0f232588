"""What the simulated devices know: whose memory a storage is, and when the host waits."""

import warnings

import torch

from .memory import Allocation, Memory

HOST = torch.device("cpu")
#: What C++ code makes "on the device of" some tensor, which it sees as the host: DDP's buckets, for one.
ANYWHERE = "anywhere"


class Hardware:
    """Two CUDA devices, or Apple's one."""

    def __init__(self, kind):
        self.kind = kind
        self.count = 2 if kind == "cuda" else 1
        self.current = 0
        self.memories = [Memory(kind) for _ in range(self.count)]
        self.warns_of_syncs = False
        self.capture = None  # the graph that is being captured
        self.process_group = None

    def resolve(self, device=None):
        """A device with no index is the current one."""
        if device is None or isinstance(device, int):
            device = torch.device(self.kind, device)
        device = torch.device(device)
        if device.type != self.kind:
            return HOST if device.type == "cpu" else device
        index = self.current if device.index is None else device.index
        if index >= self.count:
            raise RuntimeError(f"invalid device ordinal: {device}")
        return torch.device(self.kind, index)

    def place(self, tensor, device):
        """Make the storage of `tensor` that device's memory, or take note of its new size."""
        if device == HOST:
            return
        if self.kind == "mps" and tensor.dtype in (torch.float64, torch.complex128):
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't support float64")
        storage = tensor.untyped_storage()
        if not hasattr(storage, "allocation"):
            storage.allocation = Allocation(device, None if device is ANYWHERE else self.memories[device.index])
        storage.allocation.resize(storage.nbytes())

    def memory(self, device=None):
        return self.memories[self.resolve(device).index]

    def empty_caches(self):
        for memory in self.memories:
            memory.empty_cache()

    def sync(self):
        if self.capture is not None:
            raise RuntimeError("CUDA error: operation not permitted when stream is capturing")
        if self.warns_of_syncs:
            warnings.warn("called a synchronizing CUDA operation", stacklevel=1)


def location(tensor):
    tensor = getattr(tensor, "_local_tensor", tensor)
    allocation = getattr(tensor.untyped_storage(), "allocation", None)
    return tensor.device if allocation is None else allocation.device


def tensors_in(value):
    if not isinstance(value, (list, tuple)):
        return [value] if isinstance(value, torch.Tensor) else []
    found = []
    for item in value:
        if isinstance(item, torch.Tensor):
            found.append(item)
        elif isinstance(item, (list, tuple)):
            found += tensors_in(item)
    return found
