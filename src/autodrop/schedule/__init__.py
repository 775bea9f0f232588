"""Measurements in, decisions out. Nothing here sees a tensor."""

from .phases import Request
from .schedule import Schedule
from .search import Move
from .values import Decision, Measurement, RunShape, Sampling, UserRate

__all__ = ["Decision", "Measurement", "Move", "Request", "RunShape", "Sampling", "Schedule", "UserRate"]
