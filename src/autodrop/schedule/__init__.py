"""Measurements in, decisions out. No policy sees a tensor."""

from collections.abc import Callable

from ..config import AutoDropConfig
from .auto import AutoPolicy
from .base import Decision, Gap, Measurement, Policy, RunShape, Sampling, UserRate
from .paper import PaperPolicy
from .smoothed import SmoothedPolicy

__all__ = ["Decision", "Gap", "Measurement", "Policy", "RunShape", "Sampling", "UserRate", "make_policy"]

POLICIES: dict[str, Callable[[AutoDropConfig, RunShape], Policy]] = {
    "auto": AutoPolicy,
    "paper": PaperPolicy,
    "smoothed": SmoothedPolicy,
}


def make_policy(config: AutoDropConfig, run: RunShape) -> Policy:
    return POLICIES[config.policy](config, run)
