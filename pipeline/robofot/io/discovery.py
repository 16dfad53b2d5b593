"""Find the recordings under a path, and detect each one's format from its content."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from robofot.errors import DataError, listing
from robofot.io.files import HEAD_BYTES, MAX_FILES, MAX_NESTING, OPEN_X_ADVICE, read_head, unsupported_type
from robofot.io.formats import FORMATS, csv, mime, native
from robofot.io.formats.rosbag import group_split_bags
from robofot.io.options import ReadOptions
from robofot.io.overwriting import MANIFEST, manifest_lookup
from robofot.io.sidecars import POSES_SUFFIX
from robofot.io.writing import COMPARISON_MARK, SIMULATED_MARK, UNCHECKED_MARK

_CLUTTER = re.compile(
    rf"\..*|~\$.*|__MACOSX|__pycache__|Thumbs\.db|desktop\.ini|{SIMULATED_MARK}|{UNCHECKED_MARK}"
    rf"|.*{re.escape(POSES_SUFFIX)}"  # read with the recording that it lies beside
)
_COMMAND_FILES = {"pushed.h5", "feasibility.json", "report.html"}  # written by commands, and never by `robofot.save`
_BY_SUFFIX = {suffix: name for name, kind in FORMATS.items() for suffix in kind.suffixes}
_FILE_FORMATS = [name for name, kind in FORMATS.items() if kind.suffixes or not kind.holds_folder]
_YAML_SUFFIXES = (".yaml", ".yml")
_UNRELATED_SUFFIXES = re.compile(  # in a folder, these files are not opened
    r"\.(md|rst|pdf|png|jpe?g|gif|svg|mp4|avi|mov|mkv|xml|urdf|srdf|stl|obj|dae|toml|ini|py|m|sh|ipynb|html"
    r"|zip|gz|tar|bak|orig|tmp|swp|part|safetensors|pkl|pickle|pth?|xlsx?|ods|docx?|parquet)|.*~"
)
_CSV_HEAD_BYTES = 600  # a shorter read for files that are named as CSV, of which there may be very many
_MAX_PROBED = 20  # files that are opened to answer a question about a whole folder


@dataclass(frozen=True)
class Input:
    """A file or a folder that one reader takes as a whole."""

    path: Path
    name: str  # relative to the path that the user gave
    format: str
    simulated: bool
    further_parts: tuple[Path, ...] = ()  # of a split bag


@dataclass
class Discovery:
    """The inputs under a path, grouped by priority. Only the first group that holds a recording is used."""

    groups: list[list[Input]] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    own_output: set[str] = field(default_factory=set)  # the names of the inputs that robofot wrote


class _Writer(IntEnum):
    """Who wrote a file. Files of an earlier writer in this order are read in preference to those of a later one."""

    USER = 0
    SAVE = 1  # `robofot.save`, which may have been given real recordings
    COMMAND = 2


@dataclass(frozen=True)
class _Item:
    """A file, or a folder that is one data set and therefore has a `format`."""

    path: Path
    name: str  # relative to where the walk began
    format: str | None
    simulated: bool
    writer: _Writer


@dataclass(frozen=True)
class _Output:
    """A folder that robofot wrote. Files that were added to it since are the user's."""

    prefix: str  # its relative path, with a trailing slash
    writer: _Writer
    contains: Callable[[str], bool]

    def writer_of(self, name: str) -> _Writer:
        inner_name = f"{name}/".removeprefix(self.prefix).rstrip("/") or "."
        return self.writer if self.contains(inner_name) else _Writer.USER


class _Folder(NamedTuple):
    prefix: str  # its relative path, with a trailing slash; empty for the root
    depth: int
    simulated: bool
    output: _Output | None  # that it is part of

    def writer_of(self, name: str) -> _Writer:
        return self.output.writer_of(name) if self.output else _Writer.USER


def _as_output(root: Path, prefix: str, names: set[str]) -> _Output | None:
    if ".robofot" in names and (root / prefix / COMPARISON_MARK).exists():
        return _Output(prefix, _Writer.COMMAND, lambda _: True)
    if MANIFEST in names:
        writer = _Writer.SAVE if names.isdisjoint(_COMMAND_FILES) else _Writer.COMMAND
        return _Output(prefix, writer, manifest_lookup(root / prefix))
    return None


def generated_by(path: Path) -> Path | None:
    """The folder at or above `path` that a command filled with generated motions, if any."""
    folders = (folder for folder in (path, *path.absolute().parents[:4]) if (folder / MANIFEST).is_file())
    return next((folder for folder in folders if (folder / "pushed.h5").is_file()), None)


def _list_folder(folder: str, limit: int) -> tuple[set[str], list[str]]:
    """The names in a folder, and those among them that are folders. Listing stops once it is past the `limit`."""
    names, folders = set(), []
    try:
        with os.scandir(folder) as items:
            for item in items:
                names.add(item.name)
                if item.is_dir():
                    folders.append(item.name)
                if len(names) > limit:
                    break
    except OSError as error:
        raise DataError(f"{folder}: cannot be listed ({error.strerror}). Check its permissions.") from error
    return names, folders


def _folder_format(folder: str, names: set[str]) -> str | None:
    return next(
        (name for name, kind in FORMATS.items() if kind.holds_folder and kind.holds_folder(folder, names)), None
    )


def _walk(root: Path, simulated: bool) -> list[_Item]:
    """Everything under `root`, sorted by name. No file is opened until the tree is known to be within the limits."""
    pending, visited, remaining = [_Folder("", 0, simulated, None)], set(), MAX_FILES
    listed: list[tuple[_Folder, str | None, set[str]]] = []
    while pending:
        folder = pending.pop()
        path = f"{root}/{folder.prefix}"
        names, subfolders = _list_folder(path, remaining)
        status = os.stat(path)  # noqa: PTH116  a Path for each folder would double the time
        if (status.st_dev, status.st_ino) in visited:  # a loop of links
            continue
        visited.add((status.st_dev, status.st_ino))
        remaining -= len(names)
        if folder.depth > MAX_NESTING or remaining < 0:
            raise DataError(
                f"{root}: is past the limit of {MAX_NESTING} nested folders or {MAX_FILES:,} files. Give a subfolder."
            )
        if SIMULATED_MARK in names:
            folder = folder._replace(simulated=True)
        if folder.prefix and folder.writer_of(folder.prefix.rstrip("/")) == _Writer.USER:
            folder = folder._replace(output=_as_output(root, folder.prefix, names))
        kind = _folder_format(path, names)
        listed.append((folder, kind, names.difference(subfolders)))
        if not kind:
            pending += [
                _Folder(f"{folder.prefix}{name}/", folder.depth + 1, folder.simulated, folder.output)
                for name in sorted(subfolders)
                if not _CLUTTER.fullmatch(name)
            ]
    items = []
    for folder, kind, files in listed:
        if kind:
            paths = [folder.prefix.rstrip("/") or "."]
        else:
            paths = [folder.prefix + name for name in files if not _CLUTTER.fullmatch(name)]
        items += [_Item(root / name, name, kind, folder.simulated, folder.writer_of(name)) for name in paths]
    return sorted(items, key=lambda item: item.name)


def _detect_format(path: Path) -> str | None:
    """Detect a file's format. None if it does not look like a recording."""
    suffix = path.suffix.casefold()
    try:
        head = read_head(path, _CSV_HEAD_BYTES if suffix in csv.SUFFIXES else HEAD_BYTES)
    except DataError:
        return "mime" if mime.holds(path, b"") else "csv"  # whose reader reports why it cannot be read
    if suffix in csv.SUFFIXES and csv.starts_plainly(head):
        return "csv"
    if native.holds_another_kind(path, head):
        return None
    for name in ("json", "yaml") if suffix in _YAML_SUFFIXES else _FILE_FORMATS:
        if FORMATS[name].module.holds(path, head):
            return "yaml" if suffix in _YAML_SUFFIXES else name
    return _BY_SUFFIX.get(suffix)


def name_pattern(path: Path) -> str:
    """The file's name with its numbers blanked out, so that demo_1.csv and demo_22.csv compare equal."""
    return re.sub(r"\d+", "0", path.name)


def _mime_demos(items: Sequence[_Item], options: ReadOptions) -> Discovery | None:
    """The demonstrations of a MIME data set, or None if the folder is not one."""
    demos = [item for item in items if item.path.name.casefold() == mime.JOINT_FILE]
    if not demos or options.format not in (None, "mime"):
        return None
    if not options.format and not any(_detect_format(item.path) == "mime" for item in demos[:_MAX_PROBED]):
        return None
    # A demonstration's folder without its joint file is a bad recording, not clutter.
    demo_folders = {item.path.parent for item in demos}
    for item in items:
        if item.path.name == "left_gripper.txt" and item.path.parent not in demo_folders:
            demos.append(replace(item, path=item.path.with_name(mime.JOINT_FILE)))
    demo_folders = {item.path.parent for item in demos}
    others = [item.name for item in items if demo_folders.isdisjoint(item.path.parents)]
    return Discovery([[Input(item.path, item.name, "mime", item.simulated) for item in demos]], others)


def _join_split_bags(inputs: list[Input]) -> list[Input]:
    bags = {item.path: item for item in inputs if item.format == "rosbag" and item.path.is_file()}
    joined = [replace(bags[first], further_parts=tuple(rest)) for first, *rest in group_split_bags(list(bags))]
    others = [item for item in inputs if item.path not in bags]
    return sorted([*joined, *others], key=lambda item: item.name)


def _priority(item: _Item, kind: str, root_is_output: bool) -> tuple[int, ...]:
    """The priority of an input; lower comes first.

    robofot's own output comes last. Within that, its .h5 file comes first, since it holds all that the exports do.
    """
    writer = max(item.writer, _Writer.SAVE) if kind == "robofot" and not root_is_output else item.writer
    return writer, kind != "robofot", FORMATS[kind].low_priority


def _is_unrelated(name: str) -> bool:
    return bool(_UNRELATED_SUFFIXES.fullmatch(Path(name).suffix.casefold())) and ".zarr" not in name


def may_hold_recordings(name: str) -> bool:
    """Whether reading a folder may open the file with this relative path. robosuite's reader opens its models."""
    return not _is_unrelated(name) or re.search(r"(^|/)models/[^/]+\.xml$", name) is not None


def _format_of(item: _Item) -> str | None:
    return item.format or (None if _is_unrelated(item.name) else _detect_format(item.path))


def _in_folder(root: Path, options: ReadOptions, simulated: bool) -> Discovery:
    items = _walk(root, simulated)
    if any(".tfrecord" in item.name for item in items):
        raise DataError(f"{root}: {OPEN_X_ADVICE}")
    if options.pattern:
        items = [item for item in items if item.name == "." or fnmatch(item.name, options.pattern)]
    mime_demos = _mime_demos(items, options)
    if mime_demos:
        return mime_demos
    kinds = {item: _format_of(item) for item in items}
    # A file that is numbered like recordings counts as one, so that an empty or damaged one is reported.
    siblings = {name_pattern(item.path): kind for item, kind in kinds.items() if kind and kind != "yaml"}
    root_is_output = (root / MANIFEST).is_file()
    found, by_priority = Discovery(), defaultdict(list)
    for item in items:
        kind = kinds[item] or siblings.get(name_pattern(item.path))
        if kind and options.format in (None, kind):
            priority = _priority(item, kind, root_is_output)
            by_priority[priority].append(Input(item.path, item.name, kind, item.simulated))
            if priority[0] != _Writer.USER:
                found.own_output.add(item.name)
        elif not (item.path.suffix == ".xml" and item.path.parent.name == "models"):  # robosuite's reader uses these
            found.ignored.append(item.name)
    found.groups = [_join_split_bags(by_priority[priority]) for priority in sorted(by_priority)]
    return found


def _nothing_found(path: Path, options: ReadOptions, others: Sequence[str]) -> DataError:
    unsupported = next(filter(None, (unsupported_type(path / name) for name in others[:_MAX_PROBED])), None)
    holds = f" It holds {listing(others, 5)}." if others else ""
    matching = f" matching {options.pattern!r}" if options.pattern else ""
    remedy = unsupported or f"Give a folder of recordings in one of these formats: {listing(FORMATS)}."
    return DataError(f"{path}: no {options.format or 'joint'} recordings{matching} were found.{holds} {remedy}")


def discover(path: Path, options: ReadOptions) -> Discovery:
    """Find the inputs at or under `path`."""
    if not path.exists():
        broken_link = "It is a broken link; if git-annex keeps it, run `git annex get`."
        raise DataError(f"{path}: no such file or folder. {broken_link if path.is_symlink() else 'Check the path.'}")
    simulated = any((folder / SIMULATED_MARK).is_file() for folder in list(path.resolve().parents)[:3])
    if path.is_dir():
        found = _in_folder(path, options, simulated)
        if not found.groups:
            raise _nothing_found(path, options, found.ignored)
        return found
    if not path.is_file():
        raise DataError(f"{path}: is not a regular file. Give a file or a folder.")
    kind = options.format or _detect_format(path)
    message = unsupported_type(path) if kind in (None, "csv", "json", "yaml") else None
    if message:
        raise DataError(message)
    kind = kind or {".h5": "robofot", ".yaml": "yaml", ".yml": "yaml"}.get(path.suffix.casefold(), "csv")
    return Discovery([[Input(path, path.name, kind, simulated)]])
