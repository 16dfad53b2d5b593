"""Listing what lies under a folder, within limits.

Finding the recordings under a path, and telling each one's format from its content.
"""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from fnmatch import fnmatch
from pathlib import Path

from robofot.errors import DataError, listing
from robofot.io.files import MAX_FILES, MAX_NESTING, OPEN_X, read_head, what_it_is
from robofot.io.formats import FORMATS, mime, native
from robofot.io.formats import csv as tables
from robofot.io.formats.rosbag import parts_together
from robofot.io.options import ReadOptions
from robofot.io.overwriting import MANIFEST, is_listed
from robofot.io.writing import COMPARISON_MARK, SIMULATED_MARK, UNCHECKED_MARK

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


_BY_SUFFIX = {suffix: name for name, kind in FORMATS.items() for suffix in kind.suffixes}
_SNIFFED = [name for name, kind in FORMATS.items() if kind.suffixes or not kind.holds_folder]
_OTHER_SUFFIXES = re.compile(
    r"\.(md|rst|pdf|png|jpe?g|gif|svg|mp4|avi|mov|mkv|xml|urdf|srdf|stl|obj|dae|toml|ini|py|m|sh|ipynb|html"
    r"|zip|gz|tar|bak|orig|tmp|swp|part|safetensors|pkl|pickle|pth?|xlsx?|ods|docx?|parquet)|.*~"
)
_YAML = (".yaml", ".yml")


@dataclass(frozen=True)
class Source:
    """A file or folder that one reader takes whole, and `more` files if they are its further parts."""

    path: Path
    name: str
    format: str
    simulated: bool
    more: tuple[Path, ...] = ()


@dataclass
class Findings:
    """The first of the `ranks` that holds a recording is read."""

    ranks: list[list[Source]] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    ours: set[str] = field(default_factory=set)  # the sources that robofot wrote


def sniff(path: Path) -> str | None:
    """A file's format, or None if it does not look like a recording."""
    suffix = path.suffix.casefold()
    try:
        head = read_head(path, 600 if suffix in tables.SUFFIXES else 2**16)
    except DataError:
        return "mime" if mime.holds(path, b"") else "csv"  # whose reader reports why it cannot be read
    if suffix in tables.SUFFIXES and tables.starts_plainly(head):
        return "csv"
    if native.holds_another_kind(path, head):
        return None
    for name in ("json", "yaml") if suffix in _YAML else _SNIFFED:
        if FORMATS[name].module.holds(path, head):
            return "yaml" if suffix in _YAML else name
    return _BY_SUFFIX.get(suffix)


def shape_of(path: Path) -> str:
    """What numbered siblings share."""
    return re.sub(r"\d+", "0", path.name)


def _mime_demos(items: Sequence[Item], options: ReadOptions) -> Findings | None:
    demos = [item for item in items if item.path.name.casefold() == mime.JOINT_FILE]
    if not demos or options.format not in (None, "mime"):
        return None
    if not options.format and not any(sniff(item.path) == "mime" for item in demos[:20]):
        return None
    # A demonstration's folder without its joint file is a bad recording, not clutter.
    homes = {item.path.parent for item in demos}
    for item in items:
        if item.path.name == "left_gripper.txt" and item.path.parent not in homes:
            demos.append(replace(item, path=item.path.with_name(mime.JOINT_FILE)))
    homes = {item.path.parent for item in demos}
    others = [item.name for item in items if homes.isdisjoint(item.path.parents)]
    return Findings([[Source(item.path, item.name, "mime", item.simulated) for item in demos]], others)


def _with_parts_joined(sources: list[Source]) -> list[Source]:
    bags = {source.path: source for source in sources if source.format == "rosbag" and source.path.is_file()}
    groups = parts_together(list(bags))
    joined = [replace(bags[first], more=tuple(more)) for first, *more in groups]
    return sorted([*joined, *(it for it in sources if it.path not in bags)], key=lambda source: source.name)


def _rank(item: Item, kind: str, from_us: bool) -> tuple[int, ...]:
    """What robofot wrote comes last. Within that, its own .h5 has all that the exports beside it have."""
    maker = max(item.maker, Maker.SAVE) if kind == "robofot" and not from_us else item.maker
    return maker, kind != "robofot", FORMATS[kind].gives_way


def _format_of(item: Item) -> str | None:
    is_other = _OTHER_SUFFIXES.fullmatch(item.path.suffix.casefold()) and ".zarr" not in item.name
    return item.format or (None if is_other else sniff(item.path))


def _in_folder(root: Path, options: ReadOptions, simulated: bool) -> Findings:
    items = walk(root, simulated)
    if any(".tfrecord" in item.name for item in items):
        raise DataError(f"{root}: {OPEN_X}")
    if options.pattern:
        items = [item for item in items if item.name == "." or fnmatch(item.name, options.pattern)]
    if found := _mime_demos(items, options):
        return found
    kinds = {item: _format_of(item) for item in items}
    siblings = {shape_of(item.path): kind for item, kind in kinds.items() if kind and kind != "yaml"}
    found, ranks, from_us = Findings(), defaultdict(list), (root / MANIFEST).is_file()
    for item in items:
        kind = kinds[item] or siblings.get(shape_of(item.path))
        if kind and options.format in (None, kind):
            ranks[rank := _rank(item, kind, from_us)].append(Source(item.path, item.name, kind, item.simulated))
            found.ours |= {item.name} if rank[0] else set()
        elif not (item.path.suffix == ".xml" and item.path.parent.name == "models"):
            found.ignored.append(item.name)
    found.ranks = [_with_parts_joined(ranks[rank]) for rank in sorted(ranks)]
    return found


def _nothing_found(path: Path, options: ReadOptions, others: Sequence[str]) -> DataError:
    named = next(filter(None, (what_it_is(path / name) for name in others[:20])), None)
    holds = f" It holds {listing(others, 5)}." if others else ""
    matching = f" matching {options.pattern!r}" if options.pattern else ""
    remedy = named or f"Give a folder of recordings in one of these formats: {listing(FORMATS)}."
    return DataError(f"{path}: no {options.format or 'joint'} recordings{matching} were found.{holds} {remedy}")


def discover(path: Path, options: ReadOptions) -> Findings:
    """The sources under `path`. Their names are relative paths, or empty for a lone file of many recordings."""
    if not path.exists():
        fetch = " It is a link to nothing; if git-annex keeps it, run `git annex get`." * path.is_symlink()
        raise DataError(f"{path}: no such file or folder.{fetch or ' Check the path.'}")
    simulated = any((folder / SIMULATED_MARK).is_file() for folder in list(path.resolve().parents)[:3])
    if path.is_dir():
        if not (found := _in_folder(path, options, simulated)).ranks:
            raise _nothing_found(path, options, found.ignored)
        return found
    if not path.is_file():
        raise DataError(f"{path}: cannot be read as it is. Give a file.")
    kind = options.format or sniff(path)
    if kind in (None, "csv", "json", "yaml") and (message := what_it_is(path)):
        raise DataError(message)
    kind = kind or {".h5": "robofot", ".yaml": "yaml", ".yml": "yaml"}.get(path.suffix.casefold(), "csv")
    return Findings([[Source(path, path.name, kind, simulated)]])
