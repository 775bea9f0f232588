"""Options and their checks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

POLICIES = ("auto", "paper", "smoothed")
DEFAULT_MAX_THRESHOLD = 1.0
_FLAGS = ("keep_schedule", "observe", "offload", "early_drop")
_FLAG_WORDS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def _option(default: Any, description: str) -> Any:
    return field(default=default, metadata={"help": description})


@dataclass(frozen=True, kw_only=True)
class AutoDropConfig:
    """AutoDrop's options. One left at `None` takes its policy's default. Numbers and flags may be given as text."""

    policy: str = _option("auto", "'auto' sizes itself from the run; 'paper' and 'smoothed' are published rules.")
    interval: int | None = _option(None, "Optimizer steps between measurements.")
    factor: float | None = _option(None, "What a drop multiplies the rate by.")
    min_lr: float | None = _option(None, "Floor for the group with the largest rate; the others keep their ratio.")
    threshold: float | None = _option(None, "First change of angle that counts as saturated, in degrees.")
    max_threshold: float | None = _option(None, "Largest change of angle that counts as saturated, in degrees.")
    delay: int | None = _option(None, "Measurements averaged before a drop.")
    keep_schedule: bool = _option(False, "Multiply your decay by the drops instead of replacing it.")
    observe: bool = _option(False, "Measure and log, and change nothing.")
    offload: bool = _option(False, "Keep AutoDrop's tensors in host memory.")
    early_drop: bool = _option(True, "Let 'auto' come to your rate from below, and stop short if it is far too high.")
    max_lr: float | None = _option(None, "Let 'auto' climb past your rate, up to this for the group with the largest.")

    def __post_init__(self) -> None:
        if self.policy not in POLICIES:
            raise _bad("policy", self.policy, f"one of {', '.join(map(repr, POLICIES))}")
        checked = {
            "interval": whole_number("interval", self.interval, minimum=1),
            "delay": whole_number("delay", self.delay, minimum=1),
            "factor": _number("factor", self.factor, "a number in (0, 1)", lambda x: 0 < x < 1),
            "min_lr": _number("min_lr", self.min_lr, "a finite number >= 0", lambda x: x >= 0),
            "max_lr": _number("max_lr", self.max_lr, "a finite number > 0", lambda x: x > 0),
            "threshold": _degrees("threshold", self.threshold),
            "max_threshold": _degrees("max_threshold", self.max_threshold),
            **{name: _flag(name, getattr(self, name)) for name in _FLAGS},
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.threshold is not None and self.max_threshold is not None and self.threshold > self.max_threshold:
            raise _bad("threshold", self.threshold, f"in [0, max_threshold], and max_threshold is {self.max_threshold}")
        if self.max_lr is not None and self.policy != "auto":
            raise _bad("max_lr", self.max_lr, f"None, since policy {self.policy!r} never raises the rate")


def make_config(config: AutoDropConfig | None, options: Mapping[str, Any]) -> AutoDropConfig:
    """Return `config`, or the default one, with `options` in place of its fields."""
    if config is not None and not isinstance(config, AutoDropConfig):
        raise TypeError(f"config={config!r} must be an AutoDropConfig; give single options as keywords.")
    names = [option.name for option in fields(AutoDropConfig)]
    for name in options:
        if name not in names:
            raise TypeError(f"AutoDrop has no option {name!r}. Its options are {', '.join(names)}.")
    return replace(config or AutoDropConfig(), **options)


def whole_number(name: str, value: Any, *, minimum: int) -> int | None:
    number = _number(name, value, f"a whole number >= {minimum}", lambda x: x >= minimum and x.is_integer())
    return None if number is None else int(number)


def _degrees(name: str, value: Any) -> float | None:
    return _number(name, value, "a number of degrees in [0, 180]", lambda x: 0 <= x <= 180)


def _number(name: str, value: Any, allowed: str, is_allowed: Callable[[float], bool]) -> float | None:
    if value is None:
        return None
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise _bad(name, value, allowed) from None
    if isinstance(value, bool) or not math.isfinite(number) or not is_allowed(number):
        raise _bad(name, value, allowed)
    return number


def _flag(name: str, value: Any) -> bool:
    flag = _FLAG_WORDS.get(str(value).strip().lower())
    if flag is None:
        raise _bad(name, value, "true or false")
    return flag


def _bad(name: str, value: Any, allowed: str) -> ValueError:
    return ValueError(f"AutoDrop: {name}={value!r} is not allowed: it must be {allowed}.")
