"""Parameter names that do not depend on wrappers."""

from torch import nn

from ..class_names import is_a

_WRAPPER_ATTRIBUTES = {"_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module"}


def without_wrappers(name: str) -> str:
    return ".".join(part for part in name.split(".") if part and part not in _WRAPPER_ATTRIBUTES)


def wrappers(model: nn.Module) -> list[nn.Module]:
    """`model` and what it wraps, from the outside in. The last one is the user's own."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel) or is_a(model, "DeepSpeedEngine"):
        return [model, *wrappers(model.get_submodule("module"))]
    if is_a(model, "OptimizedModule"):  # torch.compile
        return [model, *wrappers(next(model.children()))]
    return [model]


def parameter_names(model: nn.Module) -> dict[int, str]:
    """Names by `id` of the parameter. Tied weights go by their first name."""
    return {id(parameter): without_wrappers(name) for name, parameter in wrappers(model)[-1].named_parameters()}
