"""AutoDrop lowers the learning rate when the direction of training stops changing."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .config import AutoDropConfig

if TYPE_CHECKING:
    from .callback import AutoDrop
    from .controller import AutoDropController
    from .finder import find_lr
    from .viewing.figure import plot
    from .viewing.summary import summarize

__all__ = ["AutoDrop", "AutoDropConfig", "AutoDropController", "find_lr", "plot", "summarize"]

# Imported on first use: torch and transformers take seconds to load, and a plain loop needs only torch.
_MODULES = {
    "AutoDrop": ".callback",
    "AutoDropController": ".controller",
    "find_lr": ".finder",
    "plot": ".viewing.figure",
    "summarize": ".viewing.summary",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
