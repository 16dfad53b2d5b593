"""Listing what lies under a folder, within limits."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from robofot._files import COMPARISON_MARK, SIMULATED_MARK, UNCHECKED_MARK
from robofot._manifest import MANIFEST, is_listed
from robofot.errors import DataError
from robofot.readers.formats import FORMATS
from robofot.readers.parsing.limits import MAX_FILES, MAX_NESTING

_CLUTTER = re.compile(
    r"\..*|~\$.*|__MACOSX|__pycache__|Thumbs\.db|desktop\.ini|" + f"{SIMULATED_MARK}|{UNCHECKED_MARK}"
)
_OF_A_COMMAND = {"pushed.h5", "feasibility.json", "report.html"}


class Maker(IntEnum):
    """Who wrote a folder. One that is later in this order never hides an earlier one's recordings."""

    USER = 0
    SAVE = 1  # robofot.save, so they may be recordings or not
    COMMAND = 2


@dataclass(frozen=True)
class Item:
    """A file, or a folder that is one data set and so has a `format`."""

    path: Path
    name: str  # relative to where the walk began
    format: str | None
    simulated: bool
    maker: Maker


@dataclass(frozen=True)
class _Output:
    """A folder of ours. What someone has put into it since is theirs."""

    inner: str
    maker: Maker
    wrote: Callable[[str], bool]

    def maker_of(self, name: str) -> Maker:
        return self.maker if self.wrote(f"{name}/".removeprefix(self.inner).rstrip("/") or ".") else Maker.USER


_NO_OUTPUT = _Output("", Maker.USER, lambda _: False)


def _output(root: Path, inner: str, names: set[str]) -> _Output:
    if ".robofot" in names and (root / inner / COMPARISON_MARK).exists():
        return _Output(inner, Maker.COMMAND, lambda _: True)
    if MANIFEST in names:
        return _Output(inner, Maker.SAVE if names.isdisjoint(_OF_A_COMMAND) else Maker.COMMAND, is_listed(root / inner))
    return _NO_OUTPUT


def generated_by(path: Path) -> Path | None:
    """The folder above `path` that a command filled with new motions."""
    folders = (folder for folder in (path, *path.absolute().parents[:4]) if (folder / MANIFEST).is_file())
    return next((folder for folder in folders if (folder / "pushed.h5").is_file()), None)


def _listed(folder: str, room: int) -> tuple[list[str], list[str]]:
    """The names of all that it holds, and of the folders among that. Listing stops when there is no more `room`."""
    names, folders = [], []
    try:
        with os.scandir(folder) as items:
            for item in items:
                names.append(item.name)
                if item.is_dir():
                    folders.append(item.name)
                if len(names) > room:
                    break
    except OSError as error:
        raise DataError(f"{folder}: cannot be listed ({error.strerror}). Check its rights.") from error
    return names, folders


def walk(root: Path, simulated: bool) -> list[Item]:
    """Sorted by name. Only names are handled until the whole tree is known to be within the limits."""
    stack, visited, room = [("", 0, simulated, _NO_OUTPUT)], set(), MAX_FILES
    found: list[tuple[str, str | None, list[str], bool, _Output]] = []
    while stack:
        inner, depth, simulated, output = stack.pop()
        folder = f"{root}/{inner}"
        names, folders = _listed(folder, room)
        status = os.stat(folder)  # noqa: PTH116  a Path for each folder would double the time
        if (status.st_dev, status.st_ino) in visited:  # a link back to where we have been
            continue
        visited.add((status.st_dev, status.st_ino))
        if depth > MAX_NESTING or (room := room - len(names)) < 0:
            raise DataError(
                f"{root}: is past the limit of {MAX_NESTING} nested folders or {MAX_FILES:,} files. Give a subfolder."
            )
        present = set(names)
        simulated = simulated or SIMULATED_MARK in present
        if inner and not output.maker_of(inner.rstrip("/")):
            output = _output(root, inner, present)
        kinds = (name for name, it in FORMATS.items() if it.holds_folder and it.holds_folder(folder, present))
        kind = next(kinds, None)
        found.append((inner, kind, list(present.difference(folders)), simulated, output))
        for name in () if kind else sorted(folders):
            if not _CLUTTER.fullmatch(name):
                stack.append((f"{inner}{name}/", depth + 1, simulated, output))
    items = []
    for inner, kind, files, simulated, output in found:
        names = [inner.rstrip("/") or "."] if kind else [inner + name for name in files if not _CLUTTER.fullmatch(name)]
        items += [Item(root / name, name, kind, simulated, output.maker_of(name)) for name in names]
    return sorted(items, key=lambda item: item.name)
