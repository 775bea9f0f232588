"""NCCL's rules over real gloo processes. Where real ranks would hang, these raise."""

import torch
import torch.distributed as dist
from torch.distributed.distributed_c10d import BackendConfig, _world

from .hardware import ANYWHERE, HOST, location

init_real_group = dist.init_process_group


class SimulatedGroup:
    """The default process group, which claims to be `backend`: "gloo", "nccl" or "cpu:gloo,cuda:nccl"."""

    def __init__(self, backend, **options):
        init_real_group("gloo", **options)
        config = BackendConfig(backend)
        self.back_ends = config.get_device_backend_map()
        _, self._store = _world.pg_map[dist.group.WORLD]
        self._collectives = 0
        _world.pg_map[dist.group.WORLD] = (dist.Backend(backend), self._store)
        _world.pg_backend_config[dist.group.WORLD] = str(config)

    def device_types(self):
        return [torch.device(kind) for kind in self.back_ends]

    def check(self, tensors):
        """Called by every rank ahead of each collective."""
        devices = {location(tensor) for tensor in tensors}
        if devices == {HOST} and not any(tensor.numel() for tensor in tensors):
            devices = {ANYWHERE}
        devices -= {ANYWHERE}
        if len(devices) > 1:
            raise RuntimeError(f"a collective's tensors must be on one device, not on {sorted(map(str, devices))}")
        for device in devices:
            if device.type not in self.back_ends:
                raise RuntimeError(f"No backend type associated with device type {device.type}")

        used = [torch.device(name) for name in self._exchange("".join(map(str, devices))) if name]
        back_ends = [self.back_ends[device.type] for device in used]
        if len(set(back_ends)) > 1:
            raise RuntimeError(f"the ranks would hang: they entered one collective on the back ends {back_ends}")
        if "nccl" in back_ends and len(set(used)) < len(used):
            raise RuntimeError(f"NCCL error: Duplicate GPU detected: the ranks are on {list(map(str, used))}")

    def _exchange(self, text):
        self._collectives += 1
        keys = [f"simulated/{self._collectives}/{rank}" for rank in range(dist.get_world_size())]
        self._store.set(keys[dist.get_rank()], text)
        return [self._store.get(key).decode() for key in keys]
