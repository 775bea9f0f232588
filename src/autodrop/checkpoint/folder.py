"""Writes and reads a folder of state. `state.json` is written last, and vouches for every other byte."""

import hashlib
import json
import zlib
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, cast

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from ..weights import Ranks, Region
from .atomic import write_atomically, write_once
from .migration import migrate
from .saved import Part, Saved, StateError, Tensors, blaming, check_version, regions_to_json
from .schema import FileEntry, RunState

STATE_FILE = "state.json"
_INDEX_KEY = "index"


class _Files:
    """What one rank has to write."""

    def __init__(self, folder: Path, tensors: Tensors | None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self.entry: FileEntry | None = None  # named by `describe`
        if tensors is None:
            return
        layout = regions_to_json(tensors.regions)
        checksums = {key: _crc(values) for key, values in tensors.values.items()}
        index = _canonical({"regions": layout, "blocks": tensors.blocks, "crc32": checksums})
        # Not in the file's header, which may hold only 100 MB.
        self._tensors = {**tensors.values, _INDEX_KEY: torch.frombuffer(bytearray(index.encode()), dtype=torch.uint8)}
        flat = any(region.flat for region in tensors.regions.values())
        self.entry = FileEntry(name="", digest=_digest(index), layout=_digest(_canonical(layout)), flat=flat)

    def in_use(self) -> set[tuple[str, str]]:
        """The name and digest of each file that the folder's present state needs."""
        try:
            return {
                (entry["name"], entry["digest"]) for entry in _entries(_read_state(self._folder / STATE_FILE)) or ()
            }
        except StateError:
            return set()

    def describe(self, state: RunState, entries: list[Any], in_use: set[tuple[str, str]]) -> None:
        """`entries` are those of all ranks. Replicas share the file of the first of them."""
        named = None
        if self.entry is not None:
            named = [{**entry, "name": _file_name(entries.index(entry), entry["digest"], in_use)} for entry in entries]
            self.entry = cast(FileEntry, named[entries.index(self.entry)])
        content = {**state, "files": named}
        self._text = (
            json.dumps({**content, "checksum": _digest(_canonical(content))}, allow_nan=False) + "\n"
        ).encode()
        self._wanted = {entry["name"] for entry in named or ()}

    def has_tensors(self) -> bool:
        """A file of that name may be an older or a damaged one."""
        if self.entry is not None:
            try:
                part = _open_part(self._folder, self.entry)
                for key in self._tensors.keys() - {_INDEX_KEY}:
                    part.load(key)
            except StateError:
                return False
        return True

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
    files.describe(state, [files.entry], files.in_use())
    if ranks.count == 1:
        files.write_all()
    else:
        claim = folder / f"{ranks.run_id}.claim"
        write_once(claim, lambda: files.has_state() and files.has_tensors(), files.write_all, ranks.patience)


def write_sharded(folder: Path, state: RunState, tensors: Tensors | None, ranks: Ranks) -> None:
    """All ranks call this together. What `folder` held stays whole until the new state is."""
    with ranks.together():
        files = _Files(folder, tensors)
        own = files.entry, files.in_use()
    entries, in_use = zip(*ranks.gather(own), strict=True)
    writes_the_tensors = entries.index(files.entry) == ranks.index
    files.describe(state, list(entries), set().union(*in_use))
    # One rank writes each file. The others then write it only if they cannot see it, as when nodes share no disk.
    for is_first, is_written, write in (
        (writes_the_tensors, files.has_tensors, files.write_tensors),
        (ranks.index == 0, files.has_state, files.write_state),
    ):
        with ranks.together():
            if is_first:
                write()
        with ranks.together():
            if not (is_first or is_written()):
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
    own_keys = ("files", "written", "written_lately", "constrained", "constraint_watch", "request", "checksum")
    shared = {key: value for key, value in state.items() if key not in own_keys}
    if ranks.count > 1 and len(set(ranks.gather(_digest(_canonical(shared))))) > 1:
        raise StateError(path, "the ranks see different contents in it")
    files = _entries(state)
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


def _entries(state: dict[str, Any]) -> list[FileEntry] | None:
    """Up to format 4, a file was named by its digest."""
    if state["files"] is None:
        return None
    return [
        cast(FileEntry, {"digest": Path(file["name"]).stem.removeprefix("tensors-"), **file}) for file in state["files"]
    ]


def _parts_for(folder: Path, files: list[FileEntry], rank: int, regions: dict[str, Region]) -> list[Part]:
    layout = _digest(_canonical(regions_to_json(regions)))
    for file in (*files[rank : rank + 1], *files):
        if file["layout"] == layout:
            return [_open_part(folder, file)]
    if any(file["flat"] for file in files) or any(region.flat for region in regions.values()):
        return []
    return [_open_part(folder, file) for file in {file["layout"]: file for file in files}.values()]


def _open_part(folder: Path, entry: FileEntry) -> Part:
    path = folder / entry["name"]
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
        if _digest(text) != entry["digest"]:
            raise StateError(path, "it is damaged, or belongs to another checkpoint: its checksum does not match")
        index = json.loads(text)
    unchecked = dict(index["crc32"])

    def load(key: str) -> Tensor:
        values = read(key)
        if key in unchecked and _crc(values) != unchecked.pop(key):
            raise StateError(path, f"it is damaged: the checksum of {key} does not match")
        return values

    return Part.from_json(index, index["crc32"], load)


def _file_name(rank: int, digest: str, in_use: set[tuple[str, str]]) -> str:
    """The same in every checkpoint, or uploads over an earlier one would pile up. But never one that is needed."""
    for name, its_digest in sorted(in_use):
        if its_digest == digest and name.startswith((f"tensors-{rank}.", f"tensors-{rank}-")):
            return name
    names = (f"tensors-{rank}{f'-{number}' if number else ''}.safetensors" for number in count())
    return next(name for name in names if name not in dict(in_use))


def _canonical(value: Any) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _crc(values: Tensor) -> int:
    return zlib.crc32(values.cpu().numpy().data)
