"""Saved state: versioned JSON, and safetensors for each rank. docs/checkpoints.md describes the format."""

from .folder import read_folder, write_folder
from .migration import migrate
from .saved import FORMAT_VERSION, Saved, StateError, blaming, from_dict, pieces, to_dict

__all__ = [
    "FORMAT_VERSION",
    "Saved",
    "StateError",
    "blaming",
    "from_dict",
    "migrate",
    "pieces",
    "read_folder",
    "to_dict",
    "write_folder",
]
