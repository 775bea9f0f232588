"""CUDA graphs: a capture notes the operators and changes no tensor, and a replay runs them and no Python."""

from contextlib import contextmanager

import torch
from torch.utils._mode_utils import no_dispatch

from .hardware import tensors_in


class Graph:
    def __init__(self):
        self._launches = []

    def record(self, operator, args, kwargs):
        if not operator._schema.is_mutable:
            result = operator(*args, **kwargs)
            self._launches.append((operator, args, kwargs, [] if operator.is_view else tensors_in(result)))
            return result
        self._launches.append((operator, args, kwargs, []))
        return kwargs.get("out", args[0]) if operator._schema.returns else None

    def replay(self):
        with torch._C.DisableTorchFunction(), no_dispatch(), torch.no_grad():
            for operator, args, kwargs, outputs in self._launches:
                for output, values in zip(outputs, tensors_in(operator(*args, **kwargs)), strict=False):
                    output.copy_(values)


@contextmanager
def capturing(hardware, graph, stream=None):
    hardware.capture = graph
    try:
        yield
    finally:
        hardware.capture = None
