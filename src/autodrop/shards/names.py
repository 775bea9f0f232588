"""Parameter names that do not depend on wrappers."""

from torch import nn

_WRAPPER_ATTRIBUTES = {"_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module"}


def without_wrappers(name: str) -> str:
    return ".".join(part for part in name.split(".") if part and part not in _WRAPPER_ATTRIBUTES)


def is_deepspeed_engine(model: nn.Module) -> bool:
    return any(cls.__name__ == "DeepSpeedEngine" for cls in type(model).__mro__)


def wrappers(model: nn.Module) -> list[nn.Module]:
    """`model` and what it wraps, from the outside in. The last one is the user's own."""
    children = dict(model.named_children())
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel) or is_deepspeed_engine(model):
        return [model, *wrappers(children["module"])]
    if set(children) == {"_orig_mod"}:
        return [model, *wrappers(children["_orig_mod"])]
    return [model]


def parameter_names(model: nn.Module) -> dict[int, str]:
    """Names by `id` of the parameter. Tied weights go by their first name."""
    return {id(parameter): without_wrappers(name) for name, parameter in wrappers(model)[-1].named_parameters()}
