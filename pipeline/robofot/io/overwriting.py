"""Decide what robofot may overwrite: only its own unedited output, and nothing that the same run reads.

An output folder has a manifest with the hash of each file. A single file has its hash in an extended attribute (a
stamp), since a manifest beside it would disturb other programs that read the folder.
"""

import hashlib
import json
import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath

from robofot._parallel import cores
from robofot.errors import DataError

MANIFEST = ".robofot-files"
_UNTRACKED = (MANIFEST, ".DS_Store", "Thumbs.db", "desktop.ini")
_MANIFEST_VERSION = 2  # version 1 has only the names, one on each line
_STAMP_ATTRIBUTE = "user.robofot"
_BLOCK_BYTES = 2**20

# For detecting edits by modification times, where a manifest has no hashes.
_TIME_RESOLUTION = 0.05  # seconds by which a file that was written before the manifest may seem later
_COPY_PAUSE = 2.0  # seconds between two files of one copy, at most
_COPY_BYTES_PER_SECOND = 1e7  # allows a longer pause before a large file


def content_hash(path: Path) -> str:
    """The file's SHA-256. In a text file carriage returns are ignored, since a git checkout may add or remove them."""
    state = hashlib.sha256()
    with path.open("rb") as file:
        is_text = b"\0" not in file.read(8000)  # as git decides
        file.seek(0)
        for block in iter(partial(file.read, _BLOCK_BYTES), b""):
            state.update(block.replace(b"\r", b"") if is_text else block)
    return state.hexdigest()


def _portable(name: str) -> str:
    """Normalise a name, since some file systems store accented letters decomposed."""
    return unicodedata.normalize("NFC", name)


def _entries(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.is_dir() and not path.is_symlink():
            yield from _entries(path)
        elif path.name not in _UNTRACKED and not path.name.startswith("._"):
            yield path


def _contents(folder: Path) -> dict[str, Path]:
    """Files and links by their relative names, without those that file browsers leave."""
    return {_portable(path.relative_to(folder).as_posix()): path for path in sorted(_entries(folder))}


def write_manifest(folder: Path) -> None:
    files = _contents(folder)
    with ThreadPoolExecutor(cores()) as threads:  # a large export has gigabytes
        hashes = dict(zip(files, threads.map(content_hash, files.values()), strict=True))
    text = json.dumps({"format_version": _MANIFEST_VERSION, "files": hashes}, indent=1)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def _read_manifest(folder: Path) -> dict[str, str | None]:
    """Read the manifest: each file's hash by its name. The hashes are None in version 1."""
    text = (folder / MANIFEST).read_text("utf-8", "replace") if (folder / MANIFEST).is_file() else ""
    try:
        return dict(json.loads(text)["files"])
    except (ValueError, TypeError, KeyError, RecursionError):
        return dict.fromkeys(map(_portable, text.split("\n")))


def manifest_lookup(folder: Path) -> Callable[[str], bool]:
    """A test for whether a relative name is a file in the manifest, or a folder that holds one."""
    names: set[str] = set()
    for name in map(PurePosixPath, _read_manifest(folder)):
        names.update(map(str, (name, *name.parents)))
    return lambda name: _portable(name) in names


@lru_cache(maxsize=4)
def _cached_manifest(folder: Path, _modified: int) -> dict[str, str | None]:
    """`_read_manifest`, cached for as long as the manifest's modification time stays the same."""
    return _read_manifest(folder)


def is_as_written(path: Path) -> bool:
    """Whether robofot wrote this file, and nobody is known to have changed it."""
    path = path.absolute()
    folder = next((parent for parent in path.parents if (parent / MANIFEST).is_file()), None)
    if folder is None:
        return False
    hashes = _cached_manifest(folder, (folder / MANIFEST).stat().st_mtime_ns)
    name = _portable(path.relative_to(folder).as_posix())
    return name in hashes and hashes[name] in (None, content_hash(path))


def _changed_by_time(folder: Path, files: dict[str, Path]) -> list[str]:
    """The edited files, judged by their modification times.

    The manifest is written last, so a later file was edited, unless the whole folder was copied. A copy writes its
    files in any order, but without pauses, so only the files after a pause count as edited.
    """
    latest = (folder / MANIFEST).stat().st_mtime
    came_last = folder.stat().st_mtime <= latest
    whole_seconds = latest == int(latest)  # as archives and some file systems keep them
    pause = _TIME_RESOLUTION if came_last and not whole_seconds else _COPY_PAUSE
    statuses = {name: path.stat() for name, path in files.items()}
    for status in sorted(statuses.values(), key=lambda status: status.st_mtime):
        if latest < status.st_mtime <= latest + pause + status.st_size / _COPY_BYTES_PER_SECOND:
            latest = status.st_mtime
    return [name for name, status in statuses.items() if status.st_mtime > latest]


def differences(folder: Path) -> tuple[list[str], list[str]]:
    """The names of the files that robofot did not write, and of those changed since. Removed files are ignored."""
    listed, present = _read_manifest(folder), _contents(folder)
    tracked = {name: path for name, path in present.items() if name in listed and path.is_file()}
    if tracked and not any(listed.values()):
        changed = _changed_by_time(folder, tracked)
    else:
        changed = [name for name, path in tracked.items() if content_hash(path) != listed[name]]
    return [name for name in present if name not in tracked], changed


def _stamp_for(path: Path, kind: str) -> bytes:
    return f"{kind} {content_hash(path)}".encode()


def stamp(path: Path, kind: str) -> None:
    with suppress(OSError, AttributeError):  # only Linux has extended attributes, and not on every file system
        os.setxattr(path, _STAMP_ATTRIBUTE, _stamp_for(path, kind))


def has_own_stamp(path: Path, kind: str) -> bool | None:
    """Whether the file is unchanged since robofot wrote it as this `kind`.

    None if it has no stamp: it is a copy, a file of an earlier release, or someone else's.
    """
    try:
        return os.getxattr(path, _STAMP_ATTRIBUTE) == _stamp_for(path, kind)
    except (OSError, AttributeError):
        return None


def _identity(path: Path) -> tuple[int, int] | None:
    """Device and inode, which are equal for all names of a file, even where case is ignored or in a second mount."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def links_below(path: Path) -> Iterator[Path]:
    """Every symbolic link that a reader of this folder could follow."""
    visited = set()
    for folder, subfolders, names in os.walk(path, followlinks=True):
        identity = _identity(Path(folder))
        if identity in visited:
            subfolders.clear()
            continue
        visited.add(identity)
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        yield from filter(Path.is_symlink, (Path(folder, name) for name in (*subfolders, *names)))


def refuse_overlap(inputs: Iterable[Path], outputs: Iterable[Path], remedy: str = "Choose another output.") -> None:
    """Raise if an input is an output or lies within one, by its own path or through links."""
    replaced = {_identity(output): output for output in outputs}
    replaced.pop(None, None)  # outputs that do not exist yet
    if not replaced:
        return
    checked: set[Path] = set()
    for path in inputs:
        real = Path(os.path.realpath(path))  # `resolve` raises at a loop of links
        for ancestor in (real, *real.parents):
            if ancestor in checked:
                break
            checked.add(ancestor)
            identity = _identity(ancestor)
            if identity in replaced:
                link = "" if real == path.absolute() else f" (as {real})"
                raise DataError(
                    f"{path}: is read by this run{link}, and writing {replaced[identity]} would replace it. {remedy}"
                )
