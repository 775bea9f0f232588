"""Accelerate shards only on accelerators, and falls back to DDP on a CPU. These make it shard there too."""

import os

import torch
from accelerate import Accelerator, DistributedType, PartialState
from accelerate.state import AcceleratorState
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.distributed.fsdp.sharded_grad_scaler import ShardedGradScaler


def allow_fsdp(version):
    original = AcceleratorState.__init__

    def init(state, *args, fsdp_plugin=None, **kwargs):
        original(state, *args, fsdp_plugin=fsdp_plugin, **kwargs)
        if fsdp_plugin is not None:
            state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
            state.fsdp_plugin = fsdp_plugin
            if state.mixed_precision != "no":
                fsdp_plugin.set_mixed_precision(state.mixed_precision)

    AcceleratorState.__init__ = init
    torch.Tensor.pin_memory = lambda tensor, *_, **__: tensor  # CPU offload pins, which takes a GPU
    if version == 1:
        os.environ["ACCELERATE_TORCH_DEVICE"] = "cpu"
        set_type = FullyShardedDataParallel.set_state_dict_type

        # "Offloading" a CPU tensor makes no copy, so the saved values would be freed with the gathered ones.
        def set_type_without_offload(module, kind, state_dict_config=None, optim_state_dict_config=None):
            for config in filter(None, (state_dict_config, optim_state_dict_config)):
                config.offload_to_cpu = False
            return set_type(module, kind, state_dict_config, optim_state_dict_config)

        FullyShardedDataParallel.set_state_dict_type = staticmethod(set_type_without_offload)


def allow_device_meshes():
    Accelerator.multi_device = property(lambda accelerator: accelerator.use_distributed)


def allow_fp16(accelerator, *, fsdp1):
    """Accelerate makes a loss scaler only for a GPU."""
    accelerator.native_amp = True
    accelerator.scaler = (ShardedGradScaler if fsdp1 else torch.amp.GradScaler)("cpu", init_scale=64)
