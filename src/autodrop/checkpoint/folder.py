"""Writes and reads a folder of state. `state.json` is written last, and vouches for every other byte."""

import hashlib
import json
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from ..weights import Ranks, Region
from .atomic import write_atomically, write_once
from .migration import migrate
from .saved import Part, Saved, StateError, Tensors, blaming, check_version, regions_to_json
from .schema import RunState

STATE_FILE = "state.json"
_INDEX_KEY = "index"


class _Files:
    """What one rank has to write."""

    def __init__(self, folder: Path, tensors: Tensors | None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self.entry: dict[str, Any] | None = None
        if tensors is None:
            return
        layout = regions_to_json(tensors.regions)
        checksums = {key: _crc(values) for key, values in tensors.values.items()}
        index = _canonical({"regions": layout, "blocks": tensors.blocks, "crc32": checksums})
        # Not in the file's header, which may hold only 100 MB.
        self._tensors = {**tensors.values, _INDEX_KEY: torch.frombuffer(bytearray(index.encode()), dtype=torch.uint8)}
        # Named by content: replicas share a file, and a new save never overwrites what the old state needs.
        self.entry = {
            "name": _tensor_file_name(index),
            "layout": _digest(_canonical(layout)),
            "flat": any(region.flat for region in tensors.regions.values()),
        }

    def describe(self, state: RunState, entries: list[Any]) -> None:
        content = {**state, "files": None if self.entry is None else entries}
        self._text = (
            json.dumps({**content, "checksum": _digest(_canonical(content))}, allow_nan=False) + "\n"
        ).encode()
        self._wanted = {entry["name"] for entry in entries if entry}

    def has_tensors(self) -> bool:
        return self.entry is None or (self._folder / self.entry["name"]).exists()

    def has_state(self) -> bool:
        path = self._folder / STATE_FILE
        return path.exists() and path.read_bytes() == self._text

    def write_tensors(self) -> None:
        if self.entry is not None:
            write_atomically(self._folder / self.entry["name"], lambda to: save_file(self._tensors, to))

    def write_state(self) -> None:
        write_atomically(self._folder / STATE_FILE, lambda to: to.write_bytes(self._text))

    def remove_stale(self) -> None:
        for stale in (*self._folder.glob("tensors-*.safetensors"), *self._folder.glob("*.partial")):
            if stale.name not in self._wanted:
                stale.unlink(missing_ok=True)

    def write_all(self) -> None:
        self.write_tensors()
        self.write_state()
        self.remove_stale()


def write_replicated(folder: Path, state: RunState, tensors: Tensors | None, ranks: Ranks) -> None:
    """Any ranks may call this, as each holds all of the state. What `folder` held stays whole until the new is."""
    files = _Files(folder, tensors)
    files.describe(state, [files.entry])
    if ranks.count == 1:
        files.write_all()
    else:
        claim = folder / f"{ranks.run_id}.claim"
        write_once(claim, lambda: files.has_state() and files.has_tensors(), files.write_all)


def write_sharded(folder: Path, state: RunState, tensors: Tensors | None, ranks: Ranks) -> None:
    """All ranks call this together. What `folder` held stays whole until the new state is."""
    with ranks.together():
        files = _Files(folder, tensors)
    entries = ranks.gather(files.entry)
    files.describe(state, entries)
    # One rank writes each file. The others then write it only if they cannot see it, as when nodes share no disk.
    for is_first, is_written, write in (
        (entries.index(files.entry) == ranks.index, files.has_tensors, files.write_tensors),
        (ranks.index == 0, files.has_state, files.write_state),
    ):
        with ranks.together():
            if is_first:
                write()
        with ranks.together():
            if not is_written():
                write()
    with ranks.together():
        files.remove_stale()


def read_folder(folder: Path, ranks: Ranks) -> Saved | None:
    """`None` if no rank has the folder. All ranks call this together."""
    if not any(ranks.gather(folder.exists())):
        return None
    path = folder / STATE_FILE
    with ranks.together(), blaming(path):
        state = _read_state(path)
        migrated = migrate(state)
    # Replicas that saved to disks of their own may differ in these.
    shared = {key: value for key, value in state.items() if key not in ("files", "written", "request", "checksum")}
    if ranks.count > 1 and len(set(ranks.gather(_digest(_canonical(shared))))) > 1:
        raise StateError(path, "the ranks see different contents in it")
    files = state["files"]
    return Saved(str(path), migrated, None if files is None else partial(_parts_for, folder, files, ranks.index))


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
    layout = _digest(_canonical(regions_to_json(regions)))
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
        file = safe_open(path, framework="np")  # reads only the tensors that are asked for
    except (SafetensorError, OSError) as error:
        raise StateError(path, f"it is damaged or cut short ({error})") from error

    def read(key: str) -> Tensor:
        try:
            return torch.from_numpy(file.get_tensor(key))
        except SafetensorError as error:
            raise StateError(path, f"it is damaged ({error})") from error

    with blaming(path):
        # Formats 1 and 2 have the index in the header.
        text = (file.metadata() or {}).get(_INDEX_KEY) or read(_INDEX_KEY).numpy().tobytes().decode()
        if _tensor_file_name(text) != path.name:
            raise StateError(path, "it is damaged, or belongs to another checkpoint: its checksum does not match")
        index = json.loads(text)
    unchecked = dict(index["crc32"])

    def load(key: str) -> Tensor:
        values = read(key)
        if key in unchecked and _crc(values) != unchecked.pop(key):
            raise StateError(path, f"it is damaged: the checksum of {key} does not match")
        return values

    return Part.from_json(index, index["crc32"], load)


def _tensor_file_name(index: str) -> str:
    return f"tensors-{_digest(index)}.safetensors"


def _canonical(value: Any) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _crc(values: Tensor) -> int:
    return zlib.crc32(values.cpu().numpy().data)
