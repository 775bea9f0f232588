"""The scale by which fp16 training multiplies its loss. Each step that overflows halves it."""

import inspect
from typing import Any

import torch


class LossScale:
    def __init__(self, layers: list[Any]) -> None:
        """`layers` are the optimizer and those that it wraps. DeepSpeed's hold their scale."""
        holders = (getattr(layer, "loss_scaler", layer) for layer in layers)
        self._deepspeeds = next((holder for holder in holders if hasattr(holder, "cur_scale")), None)
        self._scaler: torch.amp.GradScaler | None = None
        self._first: float | None = None
        self._has_looked = False

    def find_the_scaler(self) -> None:
        """Call inside the optimizer's step. Nothing leads from there to torch's scaler but its frame on the stack."""
        frame, self._has_looked = None if self._has_looked else inspect.currentframe(), True
        while frame is not None:
            if frame.f_code.co_name == "step" and isinstance(own := frame.f_locals.get("self"), torch.amp.GradScaler):
                self._scaler = own if own.is_enabled() else None
                self._first = own._init_scale
            frame = frame.f_back

    def read(self) -> float | None:
        if self._deepspeeds is not None:
            return float(self._deepspeeds.cur_scale)
        return None if self._scaler is None else self._scaler.get_scale()

    def write(self, scale: float | None) -> None:
        """`None` was read before the first step."""
        if self._deepspeeds is not None:
            self._deepspeeds.cur_scale = scale or self._deepspeeds.cur_scale
        elif self._scaler is not None and self._scaler._scale is not None:
            self._scaler._scale.fill_(scale or self._first or 1.0)  # `update` would also end the step
