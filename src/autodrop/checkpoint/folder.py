"""Writes and reads a folder of state. `state.json` is written last, and vouches for every other byte."""

import hashlib
import json
import os
import uuid
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from ..weights import Ranks, Region
from .saved import Part, Saved, StateError, blaming, check_version

STATE_FILE = "state.json"


def write_folder(
    folder: Path, state: dict[str, Any], regions: dict[str, Region], tensors: dict[str, Tensor] | None, ranks: Ranks
) -> None:
    """All ranks call this together. Whatever state `folder` held stays whole until the new one is."""
    entry = None
    with ranks.together():
        folder.mkdir(parents=True, exist_ok=True)
        if tensors is not None:
            layout = _layout(regions)
            index = _canonical({"regions": layout, "crc32": {key: _crc(values) for key, values in tensors.items()}})
            # Named by content: replicas share a file, and a new save never overwrites what the old state needs.
            entry = {
                "name": _tensor_file_name(index),
                "layout": _digest(_canonical(layout)),
                "flat": any(region.flat for region in regions.values()),
            }
    entries = ranks.gather(entry)

    files = None if entry is None else entries
    content = {**state, "files": files}
    text = json.dumps({**content, "checksum": _digest(_canonical(content))}, allow_nan=False) + "\n"

    # One rank writes each file. The others then write it only if they cannot see it, as when nodes share no disk.
    if entry is not None and tensors is not None:
        path = folder / str(entry["name"])
        # Older releases of safetensors cannot read a file with metadata and no tensor.
        tensors = tensors or {"nothing": torch.empty(0)}
        write_tensors = partial(_write_atomically, path, lambda to: save_file(tensors, to, metadata={"index": index}))
        with ranks.together():
            if entries.index(entry) == ranks.index:
                write_tensors()
        with ranks.together():
            if not path.exists():
                write_tensors()
    path = folder / STATE_FILE
    for is_turn in (ranks.index == 0, ranks.index != 0):
        with ranks.together():
            if is_turn and not (path.exists() and path.read_bytes() == text.encode()):
                _write_atomically(path, lambda to: to.write_bytes(text.encode()))

    with ranks.together():
        wanted = {file["name"] for file in files or () if file}
        for stale in (*folder.glob("tensors-*.safetensors"), *folder.glob("*.partial")):
            if stale.name not in wanted:
                stale.unlink(missing_ok=True)


def read_folder(folder: Path, ranks: Ranks) -> Saved | None:
    """`None` if no rank has the folder. All ranks call this together."""
    if not any(ranks.gather(folder.exists())):
        return None
    path = folder / STATE_FILE
    with ranks.together():
        state = _read_state(path)
    if len(set(ranks.gather(state["checksum"]))) > 1:
        raise StateError(path, "the ranks see different contents in it")
    files = state["files"]
    return Saved(str(path), state, None if files is None else partial(_parts_for, folder, files, ranks.index))


def _read_state(path: Path) -> dict[str, Any]:
    try:
        # From bytes, so that json finds the encoding of a file that an editor saved again.
        state: dict[str, Any] = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise StateError(path, "the file is missing") from None
    except OSError as error:
        raise StateError(path, str(error)) from error
    except ValueError as error:
        raise StateError(path, f"it is damaged: not valid JSON ({error})") from error
    check_version(path, state)
    content = {key: value for key, value in state.items() if key != "checksum"}
    if state.get("checksum") != _digest(_canonical(content)):
        raise StateError(path, "it is damaged or was edited: its checksum does not match")
    return state


def _parts_for(folder: Path, files: list[dict[str, Any]], rank: int, regions: dict[str, Region]) -> list[Part]:
    layout = _digest(_canonical(_layout(regions)))
    for file in (*files[rank : rank + 1], *files):
        if file["layout"] == layout:
            return [_open_part(folder / file["name"])]
    if any(file["flat"] for file in files) or any(region.flat for region in regions.values()):
        return []
    return [_open_part(folder / name) for name in {file["layout"]: file["name"] for file in files}.values()]


def _open_part(path: Path) -> Part:
    if not path.exists():
        raise StateError(path, "the file is missing")
    try:
        file = safe_open(path, framework="pt")
    except (SafetensorError, OSError) as error:
        raise StateError(path, f"it is damaged or cut short ({error})") from error
    with blaming(path):
        text = file.metadata()["index"]
        if _tensor_file_name(text) != path.name:
            raise StateError(path, "it is damaged, or belongs to another checkpoint")
        index = json.loads(text)

    def load(key: str) -> Tensor:
        try:
            values: Tensor = file.get_tensor(key)
        except SafetensorError as error:
            raise StateError(path, f"it is damaged ({error})") from error
        if _crc(values) != index["crc32"][key]:
            raise StateError(path, f"it is damaged: the checksum of {key} does not match")
        return values

    return Part({name: Region.from_json(region) for name, region in index["regions"].items()}, load)


def _write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    partial_path = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        write(partial_path)
        with partial_path.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(partial_path, path)
    finally:
        partial_path.unlink(missing_ok=True)


def _layout(regions: dict[str, Region]) -> dict[str, Any]:
    return {name: region.to_json() for name, region in regions.items()}


def _tensor_file_name(index: str) -> str:
    return f"tensors-{_digest(index)}.safetensors"


def _canonical(value: Any) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _crc(values: Tensor) -> int:
    return zlib.crc32(values.cpu().numpy().data)
