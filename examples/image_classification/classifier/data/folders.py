"""Lists a data set's files, as a tree of folders."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

# Left behind by operating systems and tools. Names that begin with a dot are skipped too.
CLUTTER = {"__MACOSX", "__pycache__", "@eaDir", "lost+found", "$RECYCLE.BIN", "System Volume Information"}


@dataclass(frozen=True)
class Folder:
    """Only folders with a file somewhere below them are in the tree."""

    path: Path
    files: list[str]  # whole paths, and not `Path`s, which would take seconds for ImageNet
    subfolders: list["Folder"]

    @property
    def name(self) -> str:
        return self.path.name

    def descendants(self) -> Iterator["Folder"]:
        for subfolder in self.subfolders:
            yield subfolder
            yield from subfolder.descendants()

    def all_files(self) -> list[str]:
        return [file for folder in (self, *self.descendants()) for file in folder.files]

    def only(self, wanted: Callable[[str], bool]) -> "Folder":
        subfolders = (subfolder.only(wanted) for subfolder in self.subfolders)
        return Folder(self.path, list(filter(wanted, self.files)), [s for s in subfolders if s.files or s.subfolders])

    def is_flat(self) -> bool:
        """A few files beside its subfolders, such as a cover picture, do not make it so."""
        return 2 * len(self.files) >= len(self.all_files())

    def is_wrapper(self) -> bool:
        return len(self.subfolders) == 1 and not self.is_flat()

    def unwrapped(self) -> "Folder":
        return self.subfolders[0].unwrapped() if self.is_wrapper() else self


def scan(path: Path, above: tuple[Path, ...] = ()) -> Folder:
    """Follows links, of which subsets are often made, except those that lead back up."""
    real, files, subfolders = path.resolve(), [], []
    if any(folder.is_relative_to(real) for folder in above):
        return Folder(path, [], [])
    for entry in sorted(os.scandir(path), key=lambda entry: entry.name):
        if entry.name.startswith(".") or entry.name in CLUTTER:
            continue
        if entry.is_dir():
            subfolders.append(scan(Path(entry.path), (*above, real)))
        else:
            files.append(entry.path)
    return Folder(path, files, [folder for folder in subfolders if folder.files or folder.subfolders])


def names_of(folders: list[Folder], most: int = 4) -> str:
    return ", ".join(folder.name for folder in folders[:most]) + (", ..." if len(folders) > most else "")
