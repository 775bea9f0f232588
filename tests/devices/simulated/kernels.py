"""Runs each operator on the host, under the rules of the device that its tensors are said to lie on."""

from itertools import cycle, repeat

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from .hardware import ANYWHERE, HOST, location, tensors_in
from .mps_kernels import operators_without_kernel

aten = torch.ops.aten
COPIES = {aten.copy_, aten._foreach_copy_}
TAKES_HOST_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# Their result, or its shape, depends on the values.
NEEDS_VALUES = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten._unique2, aten.bincount}


class Kernels(TorchDispatchMode):
    def __init__(self, hardware):
        super().__init__()
        self.hardware = hardware
        self.asked_device = None  # the `device=` of the present call from Python
        self.default_device = ANYWHERE  # for what that call makes from no tensor

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if any(kind.__name__ in ("DTensor", "AsyncCollectiveTensor") for kind in types):
            return NotImplemented  # they come back as operators on their local tensors
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunction():
            if operator.namespace == "c10d":
                self.hardware.process_group.check(tensors_in(args))
            if operator.namespace != "aten":
                return operator(*args, **kwargs)
            return self._run(operator, args, kwargs)

    def _run(self, operator, args, kwargs):
        hardware, is_foreach = self.hardware, operator.name().startswith("aten::_foreach_")
        # A foreach operator is one operator for each place in its lists, and these may be on different devices.
        calls = calls_of_foreach(args) if is_foreach else [args]
        devices = [self._check(operator, call, kwargs) for call in calls]
        if hardware.capture is not None and set(devices) != {HOST}:
            result = hardware.capture.record(operator, args, kwargs)
        else:
            result = operator(*args, **kwargs)
        borrowed = {tensor.untyped_storage() for tensor in tensors_in(args) if location(tensor) == HOST}
        for tensor, device in zip(tensors_in(result), cycle(devices)):
            if tensor.is_cpu and tensor.untyped_storage() not in borrowed:
                hardware.place(tensor, device)
        return result

    def _check(self, operator, args, kwargs):
        """Returns the device of the result."""
        if operator.overloadpacket in COPIES:
            device = self._check_copy(*args, **kwargs)
        else:
            device = self._check_operands(operator, args, tensors_in([*args, *kwargs.values()]))
        device = self.asked_device or device
        if device is not ANYWHERE and device.type == "mps" and operator.name() in operators_without_kernel():
            raise NotImplementedError(f"The operator '{operator.name()}' is not implemented for the MPS device.")
        return device

    def _check_copy(self, target, source, non_blocking=False):
        ends = {location(tensor) for tensor in tensors_in([target, source])}
        if HOST in ends and ends - {HOST, ANYWHERE} and target.numel() and not non_blocking:
            self.hardware.sync()  # CUDA waits for a copy in either direction
        return location(target)

    def _check_operands(self, operator, args, inputs):
        if not inputs:
            return self.default_device
        places = {location(tensor) for tensor in inputs}
        devices = places - {HOST, ANYWHERE}
        if not devices:
            return ANYWHERE if ANYWHERE in places else HOST

        family = operator.overloadpacket
        indices = tensors_in(args[1]) if family in TAKES_HOST_INDICES else []
        written = inputs[0] if operator._schema.is_mutable else None
        for tensor in inputs:
            is_scalar = tensor.ndim == 0 and tensor is not written and family not in (aten.stack, aten.cat)
            if location(tensor) == HOST and not is_scalar and not any(tensor is index for index in indices):
                devices.add(HOST)
        if indices and location(args[0]) == HOST:
            devices.add(HOST)
        if len(devices) > 1:
            found = " and ".join(sorted(map(str, devices)))
            raise RuntimeError(f"Expected all tensors to be on the same device, but {operator} found {found}!")
        if family in NEEDS_VALUES or any(index.dtype == torch.bool or location(index) == HOST for index in indices):
            self.hardware.sync()
        return devices.pop()


def calls_of_foreach(args):
    return list(zip(*(each if isinstance(each, list | tuple) else repeat(each) for each in args), strict=False))
