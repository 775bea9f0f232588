"""Options and their checks."""

import logging
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import timedelta
from typing import Any

POLICIES = ("auto", "paper", "smoothed")
DEFAULT_MAX_THRESHOLD = 1.0
FIRST_RARE_OPTION = "keep_schedule"  # those ahead of it are for every day
_FLAGS = ("keep_schedule", "observe", "offload", "early_drop", "find_lr", "keep_average", "open_ended")
_FLAG_WORDS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_AMOUNT = r"(\d+(?:\.\d+)?)"
# Days, hours, minutes and seconds. "1:30" is left out: Slurm reads it as minutes, and most people as hours.
_DURATIONS = (
    re.compile(rf"(?:{_AMOUNT} ?d)? ?(?:{_AMOUNT} ?h)? ?(?:{_AMOUNT} ?m(?:in)?)? ?(?:{_AMOUNT} ?s)?"),
    re.compile(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)"),
)
_UNIT_SECONDS = (86400, 3600, 60, 1)


def _option(default: Any, description: str) -> Any:
    return field(default=default, metadata={"help": description})


@dataclass(frozen=True, kw_only=True)
class AutoDropConfig:
    """AutoDrop's options. One left at `None` takes its policy's default. Numbers and flags may be given as text."""

    find_lr: bool = _option(False, "Let the rehearsal of the first steps raise your rate, and not only lower it.")
    max_lr: float | None = _option(None, "Implies find_lr, and caps each rate that the largest group tries.")
    early_drop: bool = _option(True, "Rehearse the first steps, and lower your rate if it is too high.")
    recover: bool | None = _option(None, "Go back to good weights after a blow-up; by default wherever that is safe.")
    keep_average: bool = _option(False, "Keep a running average of the weights, and evaluate that.")
    time_limit: float | str | None = _option(None, "End the run within '90m', '3h', '1:30:00' or so many seconds.")
    open_ended: bool = _option(False, "Take the run's number of steps as only a cap.")
    observe: bool = _option(False, "Measure and log, and change nothing.")
    keep_schedule: bool = _option(False, "Multiply your decay by the drops instead of replacing it.")
    offload: bool = _option(False, "Keep AutoDrop's tensors in host memory.")
    min_lr: float | None = _option(None, "Floor for the group with the largest rate; the others keep their ratio.")
    policy: str = _option("auto", "'auto' sizes itself from the run; 'paper' and 'smoothed' are published rules.")
    interval: int | None = _option(None, "Optimizer steps between measurements.")
    factor: float | None = _option(None, "What a drop multiplies the rate by.")
    delay: int | None = _option(None, "Measurements averaged before a drop.")
    threshold: float | None = _option(None, "First change of angle that counts as saturated, in degrees.")
    max_threshold: float | None = _option(None, "Largest change of angle that counts as saturated, in degrees.")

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
            "time_limit": seconds("time_limit", self.time_limit),
            "recover": None if self.recover is None else _flag("recover", self.recover),
            **{name: _flag(name, getattr(self, name)) for name in _FLAGS},
        }
        _warn_if_yaml_may_have_made(self.time_limit)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.threshold is not None and self.max_threshold is not None and self.threshold > self.max_threshold:
            raise _bad("threshold", self.threshold, f"in [0, max_threshold], and max_threshold is {self.max_threshold}")
        if self.max_lr is not None and self.policy != "auto":
            raise _bad("max_lr", self.max_lr, f"None, since policy {self.policy!r} never raises the rate")
        if self.find_lr and self.policy != "auto":
            raise _bad("find_lr", self.find_lr, f"false, since policy {self.policy!r} never raises the rate")
        if self.recover and self.observe:
            raise _bad("recover", self.recover, "false, since observe=True never changes the weights")
        if self.time_limit is not None and self.observe:
            raise _bad("time_limit", self.time_limit, "None, since observe=True never ramps the rate down")


def make_config(config: AutoDropConfig | None, options: Mapping[str, Any]) -> AutoDropConfig:
    """Return `config`, or the default one, with `options` in place of its fields."""
    if config is not None and not isinstance(config, AutoDropConfig):
        raise TypeError(f"config={config!r} must be an AutoDropConfig; give single options as keywords.")
    names = [option.name for option in fields(AutoDropConfig)]
    for name in options:
        if name not in names:
            raise TypeError(f"AutoDrop has no option {name!r}. Its options are {', '.join(names)}.")
    return replace(config or AutoDropConfig(), **options)


def may_rise(config: AutoDropConfig) -> bool:
    """Whether the rate may settle above the user's."""
    return config.find_lr or config.max_lr is not None


def whole_number(name: str, value: Any, *, minimum: int) -> int | None:
    number = _number(name, value, f"a whole number >= {minimum}", lambda x: x >= minimum and x.is_integer())
    return None if number is None else int(number)


def is_flag_word(word: str) -> bool:
    return word.lower() in _FLAG_WORDS


def _degrees(name: str, value: Any) -> float | None:
    return _number(name, value, "a number of degrees in [0, 180]", lambda x: 0 <= x <= 180)


def seconds(name: str, value: Any) -> float | None:
    if value is None:
        return None
    time = value.total_seconds() if isinstance(value, timedelta) else value
    for match in filter(None, (form.fullmatch(str(time).strip().lower()) for form in _DURATIONS)):
        time = sum(float(amount or 0) * unit for amount, unit in zip(match.groups(), _UNIT_SECONDS, strict=True))
    try:
        return _number(name, time, "", lambda x: x > 0)
    except ValueError:
        raise _bad(name, value, "a time above zero, such as '90m', '3h', '1:30:00' or a number of seconds") from None


def _warn_if_yaml_may_have_made(time_limit: Any) -> None:
    """YAML reads an unquoted 12:00 in base 60, so that only the number 720 arrives."""
    if isinstance(time_limit, int) and _may_be_hours_and_minutes(time_limit) and os.environ.get("RANK", "0") == "0":
        hours, minutes = divmod(time_limit, 60)
        logging.getLogger("autodrop").warning(
            f"AutoDrop: time_limit={time_limit} is read as {time_limit} seconds. YAML makes this number of an unquoted "
            f"{hours}:{minutes:02}. Write '{hours}h{minutes}m' if you mean hours, or '{time_limit}s' for seconds."
        )


def _may_be_hours_and_minutes(number: int) -> bool:
    """Any number from 60 up could be, so this leaves out those that are far likelier to be seconds."""
    hours, minutes = divmod(number, 60)
    is_usual_job_length = 1 <= hours <= 100 or (100 < hours < 1000 and hours % 24 == 0 and minutes == 0)
    is_round_as_seconds = number >= 3600 and number % 900 == 0  # 3600, or the 5400 that YAML makes of 1:30:00
    is_round_as_number = number % 100 == 0 and minutes != 0  # 1000 would be 16:40
    return is_usual_job_length and not (is_round_as_seconds or is_round_as_number)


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
