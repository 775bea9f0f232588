"""What a step changes in the objects of DDP, FSDP, DeepSpeed and Accelerate. It reads their private attributes.

The rest of such an object is machinery that it builds at its first step, and that must stay.
"""

from typing import Any

from ..class_names import is_a

_ATTRIBUTES = {
    "DataParallel": ("_modules",),
    "OptimizedModule": ("_modules",),
    "FullyShardedDataParallel": ("_modules",),
    "DistributedDataParallel": ("_modules", "require_forward_param_sync"),
    "DeepSpeedEngine": (
        *("_modules", "optimizer", "torch_autocast_z0_gradscaler", "losses", "_global_grad_norm", "_step_applied"),
        *("global_steps", "global_samples", "skipped_steps", "micro_steps", "_is_gradient_accumulation_boundary"),
    ),
    "DeepSpeedOptimizer": (
        *("optimizer", "backup_optimizer", "loss_scaler", "torch_autocast_gradscaler", "overflow", "micro_step_id"),
        *("_global_grad_norm", "_hp_optimizer_states_linked", "_is_gradient_accumulation_boundary"),
    ),
    "Accelerator": ("step", "scaler", "gradient_state"),
    "GradientState": ("sync_gradients",),
}


def changing_attributes(value: object) -> tuple[str, ...] | None:
    """`None` for any other object."""
    return next((_ATTRIBUTES[base.__name__] for base in type(value).__mro__ if base.__name__ in _ATTRIBUTES), None)


def end_the_step(wrapper: Any) -> None:
    """Drop the gathered weights and the partial gradients of a step, wherever in its passes it was left."""
    if is_a(wrapper, "FSDPModule"):
        _end_fsdp2(wrapper)
    elif is_a(wrapper, "FullyShardedDataParallel"):
        _end_fsdp1(wrapper)
    elif is_a(wrapper, "DistributedDataParallel") and not wrapper.static_graph:  # which has to keep what it has learnt
        wrapper.reducer._reset_state()  # it may still await the backward pass of a forward one
    elif is_a(wrapper, "DeepSpeedOptimizer"):
        _end_zero(wrapper)


def _end_fsdp2(module: Any) -> None:
    state = module._get_fsdp_state()
    if state._is_root and hasattr(module, "reset_iter_state"):
        module.reset_iter_state()
    elif (group := getattr(state, "_fsdp_param_group", None)) is not None:  # what older releases need by hand
        state._state_ctx.iter_forward_root = None
        state._training_state = group._training_state = type(group._training_state).IDLE
    module.reshard()


def _end_fsdp1(unit: Any) -> None:
    from .fsdp1 import free_gathered_copy

    unit.training_state = type(unit.training_state).IDLE
    if (handle := unit._handle) is not None:
        handle._training_state = type(handle._training_state).IDLE
        handle.flat_param.grad = None
        vars(handle.flat_param).pop("_saved_grad_shard", None)
        free_gathered_copy(unit)


def _end_zero(optimizer: Any) -> None:
    optimizer.zero_grad()
    if is_a(optimizer, "DeepSpeedZeroOptimizer"):
        for sums in (optimizer.averaged_gradients, getattr(optimizer, "all_grad_tensors", {})):
            sums.update(dict.fromkeys(sums))
        if optimizer.cpu_offload:
            optimizer.reset_cpu_buffers()
