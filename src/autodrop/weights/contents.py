"""Notes what some objects hold, at any depth, and later puts it back in place."""

import random
import site
import sys
import sysconfig
from collections import OrderedDict, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from operator import is_
from types import CellType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Sampler

from .memory import Spec, allocate_on_host
from .wrapper_state import changing_attributes, end_the_step

_PLAIN = (str, bytes, int, float, complex, type(None), type)
_ALWAYS_ENTERED = (
    *(nn.Module, torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler, torch.amp.GradScaler),
    *(DataLoader, Sampler, SimpleNamespace),
)
_OWN_PACKAGE = __name__.partition(".")[0]
# Their other objects are streams, locks, process groups and caches.
_MACHINERY = {"torch", "accelerate", "deepspeed", *sys.stdlib_module_names}
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
# Anything larger is data, which a step only reads.
_MOST_ITEMS = 100_000
_LARGEST_ARRAY_BYTES = 2**26
_HOOK_TABLES = ("_backward_hooks", "_post_accumulate_grad_hooks")
_ABSENT = object()


@dataclass(frozen=True)
class Entries:
    """Stands for some entries of a dictionary, whose others are left alone."""

    table: dict[Any, Any]
    keys: Collection[Any]


class Contents:
    """It enters containers, modules, optimizers, the user's own objects, and those of their holder's own library."""

    def __init__(
        self, roots: Iterable[object], *, passed_over: Iterable[object] = (), kept_elsewhere: Iterable[Tensor] = ()
    ) -> None:
        """Of the tensors that are `kept_elsewhere`, it notes only the gradients."""
        self.objects: list[Any] = []
        self._undo: list[Callable[[], object]] = []
        self._tensors: list[Tensor] = []
        self._values: list[list[Tensor]] = []
        self._by_id: dict[int, list[Tensor]] = {}
        self._kept_elsewhere = set(map(id, kept_elsewhere))
        seen = {id(value): value for value in passed_over}
        waiting = [(root, _packages_of(root)) for root in roots]
        while waiting:
            value, packages = waiting.pop()
            if id(value) not in seen:
                seen[id(value)] = value
                held, packages = self._note(value, packages)
                waiting += [(item, packages) for item in held if not isinstance(item, _PLAIN)]

    def __bool__(self) -> bool:
        return bool(self._undo or self._tensors)

    def copy_of(self, tensor: Tensor) -> Tensor | None:
        """Of one that is plain and whole."""
        if not self._by_id:
            self._by_id = dict(zip(map(id, self._tensors), self._values, strict=True))
        copies = self._by_id.get(id(tensor), [])
        is_plain = type(tensor) in (Tensor, nn.Parameter) and len(copies) == 1 and copies[0].shape == tensor.shape
        return copies[0] if is_plain else None

    def specs(self) -> list[Spec]:
        """Of the memory that `copy_values` needs."""
        return [(part.numel(), part.dtype, part.device) for tensor in self._tensors for part in _views(tensor)]

    def copy_values(self, memory: Iterable[Tensor]) -> None:
        free = iter(memory)
        self._values = [[next(free).view(part.shape).copy_(part) for part in _views(t)] for t in self._tensors]

    def copy_values_to_the_host(self) -> None:
        self.copy_values(allocate_on_host(self.specs()))

    def restore(self) -> None:
        for undo in self._undo:
            undo()
        for tensor, copies in zip(self._tensors, self._values, strict=True):
            for part, values in zip(local_parts(tensor), copies, strict=False):
                if (view := _view(part)).shape == values.shape:
                    view.copy_(values)
                else:  # as an observer for quantisation resizes its range
                    part.data = values.to(part.device, copy=True)

    def _note(self, value: Any, packages: frozenset[str]) -> tuple[Iterable[Any], frozenset[str]]:
        """Returns what it holds, and the libraries whose objects belong to it."""
        if isinstance(value, Tensor):
            return self._note_tensor(value), _packages_of(value)
        if isinstance(value, Entries):
            return self._note_entries(value.table, value.keys), packages
        if isinstance(value, dict | list | deque | set | tuple):
            return self._note_container(value), packages
        if (undo := _undo_of_a_leaf(value)) is not None:
            self._undo.append(undo)
        elif isinstance(value, CellType):
            self._undo.append(partial(setattr, value, "cell_contents", value.cell_contents))
            return [value.cell_contents], packages
        elif _is_entered(value, packages):
            return self._note_object(value), _packages_of(value)
        return (), packages

    def _note_object(self, value: Any) -> Iterable[Any]:
        self.objects.append(value)
        if _is_distributed():
            end_the_step(value)
            self._undo.append(partial(end_the_step, value))
        if (names := changing_attributes(value)) is not None:
            return self._note_entries(vars(value), names)
        attributes = dict(vars(value))
        self._undo.append(partial(_refill_table, vars(value), dict(attributes)))
        if isinstance(value, DataLoader):
            attributes.pop("dataset", None)
        if isinstance(value, nn.Module) and _is_distributed():  # FSDP and ZeRO swap the parameters themselves
            return [*dict.values(attributes.pop("_parameters")), *attributes.values()]
        return attributes.values()

    def _note_entries(self, table: dict[Any, Any], keys: Collection[Any]) -> Iterable[Any]:
        entries = {key: table[key] for key in keys if key in table}
        self._undo.append(partial(table.update, entries))
        return entries.values()

    def _note_container(self, value: Any) -> Iterable[Any]:
        if isinstance(value, dict):
            entries = dict(dict.items(value))
            self._undo.append(partial(_refill_table, value, entries))
            items = list(entries.values())
        else:
            items = list(value)
            if not isinstance(value, tuple):
                self._undo.append(partial(_refill, value, items))
        return items if len(items) <= _MOST_ITEMS else ()

    def _note_tensor(self, tensor: Tensor) -> Iterator[Any]:
        # FSDP1 leaves views of its flat parameter that even `is_leaf` refuses.
        if nn.parameter.is_lazy(tensor) or (tensor.requires_grad and tensor._is_view()) or not tensor.is_leaf:
            return
        if id(tensor) not in self._kept_elsewhere:
            self._tensors.append(tensor)
        if tensor.requires_grad or isinstance(tensor, nn.Parameter):
            hooks = {name: dict(getattr(tensor, name) or {}) for name in _HOOK_TABLES}
            self._undo.append(partial(_reset_autograd, tensor, tensor.requires_grad, tensor.grad, hooks))
            yield tensor.grad
        if _packages_of(tensor) and not hasattr(tensor, "ds_id"):  # bitsandbytes keeps its scales there
            yield vars(tensor)


def _is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def _is_entered(value: Any, packages: frozenset[str]) -> bool:
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    if package == _OWN_PACKAGE or not isinstance(getattr(value, "__dict__", None), dict):
        return False
    if isinstance(value, _ALWAYS_ENTERED) or changing_attributes(value) is not None or is_loss_scaler(value):
        return True
    # A reader's thread may go on filling its queue meanwhile.
    return not isinstance(value, Dataset | Iterator) and (package in packages or _is_the_users(kind.__module__))


def is_loss_scaler(value: object) -> bool:
    return any(base.__name__ in ("GradScaler", "LossScalerBase") for base in type(value).__mro__)


def _packages_of(value: object) -> frozenset[str]:
    return frozenset(base.__module__.partition(".")[0] for base in type(value).__mro__) - _MACHINERY


@cache
def _is_the_users(module: str) -> bool:
    if module.partition(".")[0] in _MACHINERY:
        return False
    return not (getattr(sys.modules.get(module), "__file__", None) or "").startswith(_INSTALLED)


def _undo_of_a_leaf(value: Any) -> Callable[[], object] | None:
    if isinstance(value, torch.Generator | np.random.RandomState):
        return partial(value.set_state, value.get_state())  # type: ignore[arg-type]
    if isinstance(value, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if type(value) is random.Random:
        return partial(value.setstate, value.getstate())
    if type(value) is np.ndarray and value.flags.writeable and value.nbytes <= _LARGEST_ARRAY_BYTES:
        return partial(np.copyto, value, value.copy())
    return None


def _reset_autograd(tensor: Tensor, trains: bool, gradient: Tensor | None, hooks: dict[str, dict[int, Any]]) -> None:
    """A hook that is added once, behind a flag that goes back, would otherwise be added in each trial."""
    tensor.requires_grad, tensor.grad = trains, gradient
    for name, entries in hooks.items():
        if (table := getattr(tensor, name)) is not None:
            _refill_table(table, entries)


def _refill_table(table: dict[Any, Any], entries: dict[Any, Any]) -> None:
    """Past a subclass's own methods, which may refuse a write or gather a parameter."""
    base: Any = OrderedDict if isinstance(table, OrderedDict) else dict
    for key in dict.keys(table) - entries.keys():
        base.__delitem__(table, key)
    for key, value in entries.items():
        if dict.get(table, key, _ABSENT) is not value:
            base.__setitem__(table, key, value)


def _refill(container: Any, items: list[Any]) -> None:
    if len(container) != len(items) or not all(map(is_, container, items)):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(items)


def local_parts(tensor: Tensor) -> list[Tensor]:
    """The plain tensors that hold this rank's values. Back ends replace them, so none is kept."""
    if (partition := getattr(tensor, "ds_tensor", None)) is not None:
        return [partition]
    if hasattr(tensor, "__tensor_flatten__"):
        inner = (getattr(tensor, name) for name in tensor.__tensor_flatten__()[0])
        return [part for item in inner if isinstance(item, Tensor) for part in local_parts(item)]
    is_plain = tensor.layout == torch.strided and not (tensor.is_meta or tensor.is_quantized or tensor.is_inference())
    # FSDP1 leaves views of memory that it has freed.
    return [tensor] if is_plain and (tensor.untyped_storage().nbytes() or not tensor.numel()) else []


def _views(tensor: Tensor) -> Iterator[Tensor]:
    return map(_view, local_parts(tensor))


def _view(part: Tensor) -> Tensor:
    """In which no value stands twice, as it does in an expanded tensor."""
    view = part.data
    for dimension, stride in enumerate(view.stride()):
        if not stride and view.shape[dimension] > 1:
            view = view.narrow(dimension, 0, 1)
    return view
