"""One run, and the order of its steps."""

from .run import Run

__all__ = ["Run"]
