"""Measurements in, decisions out. Nothing here sees a tensor or a rate."""

from .request import Request
from .schedule import Schedule
from .values import Decision, Measurement, RunShape, Sampling

__all__ = ["Decision", "Measurement", "Request", "RunShape", "Sampling", "Schedule"]
