"""Lets Python code name the simulated devices, and see them on tensors. Below this, all tensors are the host's."""

from contextlib import contextmanager
from types import FunctionType

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, redispatch_function

from .hardware import ANYWHERE, HOST, location, tensors_in

PROPERTIES = {
    Tensor.device.__get__: lambda device: device,
    Tensor.is_cpu.__get__: lambda device: device.type == "cpu",
    Tensor.is_cuda.__get__: lambda device: device.type == "cuda",
    Tensor.is_mps.__get__: lambda device: device.type == "mps",
    Tensor.get_device: lambda device: -1 if device.index is None else device.index,
}
FROM_DATA = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}
ONLY_NAMES_A_DEVICE = {torch.device, torch._C._nn._parse_to}


class Calls(TorchFunctionMode):
    def __init__(self, hardware, kernels):
        super().__init__()
        self.hardware, self.kernels = hardware, kernels

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if isinstance(function, FunctionType):
            with self:  # it makes calls of its own, as `backward` does through hooks
                return redispatch_function(function, types, args, kwargs)
        if function in ONLY_NAMES_A_DEVICE:
            return function(*args, **kwargs)
        if function in PROPERTIES:
            return PROPERTIES[function](self._device_of(args[0]))
        if function in (Tensor.to, Tensor.cpu, Tensor.cuda):
            return self._move(args[0], *self._parse_move(function, *args, **kwargs))
        if function in FROM_DATA:
            source = self._device_of(args[0]) if isinstance(args[0], Tensor) else HOST
            device = self.hardware.resolve(source if kwargs.get("device") is None else kwargs["device"])
            with self._making_on(None, HOST):
                built = function(*args, **{**kwargs, "device": None})
            return self._move(built, device, built.dtype)
        if function in (Tensor.numpy, Tensor.tolist) and (device := self._device_of(args[0])) != HOST:
            if function is Tensor.numpy and not kwargs.get("force"):
                raise TypeError(f"can't convert {device} device type tensor to numpy. Use Tensor.cpu() first.")
            return function(self._move(args[0].detach(), HOST, args[0].dtype))

        asked = None if kwargs.get("device") is None else self.hardware.resolve(kwargs["device"])
        if asked is not None and asked.type == self.hardware.kind:
            kwargs = {**kwargs, "device": HOST}
        with self._making_on(asked, next(map(self._device_of, tensors_in(args)), HOST)):
            return function(*args, **kwargs)

    def _device_of(self, tensor):
        device = location(tensor)
        return self.hardware.resolve() if device is ANYWHERE else device

    def _parse_move(self, function, tensor, *args, copy=False, memory_format=torch.preserve_format, **kwargs):
        if function is Tensor.cpu:
            args = (HOST,)
        elif function is Tensor.cuda:
            args = (self.hardware.resolve(args[0] if args else kwargs.pop("device", None)),)
        elif args and isinstance(args[0], Tensor):
            args = (self._device_of(args[0]), args[0].dtype, *args[1:])
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        device = self._device_of(tensor) if device is None else self.hardware.resolve(device)
        return device, dtype or tensor.dtype, non_blocking, copy, memory_format

    def _move(self, tensor, device, dtype, non_blocking=False, copy=False, memory_format=torch.preserve_format):
        source = self._device_of(tensor)
        if source == device or device.type == "meta":
            return tensor.to("meta" if device.type == "meta" else HOST, dtype, copy=copy, memory_format=memory_format)
        if HOST in (source, device) and tensor.numel() and not non_blocking:
            self.hardware.sync()
        return Transfer.apply(tensor, self, device, dtype, memory_format)

    @contextmanager
    def _making_on(self, asked, default):
        kernels = self.kernels
        before = kernels.asked_device, kernels.default_device
        kernels.asked_device, kernels.default_device = asked, default
        try:
            yield
        finally:
            kernels.asked_device, kernels.default_device = before


class Transfer(torch.autograd.Function):
    """A copy to another device, whose gradient goes back the same way."""

    @staticmethod
    def forward(context, tensor, calls, device, dtype, memory_format):
        context.way_back = calls, calls._device_of(tensor), tensor.dtype
        with calls._making_on(device, device):
            return tensor.to(dtype, copy=True, memory_format=memory_format)

    @staticmethod
    def backward(context, gradient):
        calls, device, dtype = context.way_back
        with torch._C.DisableTorchFunction():
            return calls._move(gradient, device, dtype), None, None, None, None
