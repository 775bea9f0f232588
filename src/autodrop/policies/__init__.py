"""Angles in, decisions out. No policy sees a tensor."""

from collections.abc import Callable

from ..config import AutoDropConfig
from .auto import AutoPolicy
from .base import Decision, Policy, Run, State
from .paper import PaperPolicy

__all__ = ["Decision", "Policy", "Run", "State", "make_policy"]

_POLICIES: dict[str, Callable[[AutoDropConfig, Run], Policy]] = {"auto": AutoPolicy, "paper": PaperPolicy}


def make_policy(config: AutoDropConfig, run: Run) -> Policy:
    return _POLICIES[config.policy](config, run)
