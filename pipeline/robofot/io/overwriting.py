"""The list of what robofot wrote into a folder, which tells what someone has added or changed since.

Telling whether a lone file is as robofot wrote it.

The stamp is an extended attribute, since a list beside the file would be in the way of programs that read its folder.

Refusing an output that would replace what the same run reads.
"""

import hashlib
import json
import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath

from robofot.errors import DataError

MANIFEST = ".robofot-files"
_UNOWNED = (MANIFEST, ".DS_Store", "Thumbs.db", "desktop.ini")
_FORMAT_VERSION = 2  # version 1 is the names alone, one on each line
_BLOCK = 2**20
_COPY_PAUSE, _CLOCK_TICK = 2.0, 0.05  # seconds
_COPY_BYTES_A_SECOND = 1e7


def content_hash(path: Path) -> str:
    """SHA-256. That of a text leaves out carriage returns, which git may add or remove at a checkout."""
    state = hashlib.sha256()
    with path.open("rb") as file:
        is_text = b"\0" not in file.read(8000)  # as git decides
        file.seek(0)
        for block in iter(partial(file.read, _BLOCK), b""):
            state.update(block.replace(b"\r", b"") if is_text else block)
    return state.hexdigest()


def _portable(name: str) -> str:
    """Some file systems take accented letters apart."""
    return unicodedata.normalize("NFC", name)


def _entries(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.is_dir() and not path.is_symlink():
            yield from _entries(path)
        elif path.name not in _UNOWNED and not path.name.startswith("._"):
            yield path


def _contents(folder: Path) -> dict[str, Path]:
    """Files and links by their relative names, without those that file browsers leave."""
    return {_portable(path.relative_to(folder).as_posix()): path for path in sorted(_entries(folder))}


def write_manifest(folder: Path) -> None:
    hashes = {name: content_hash(path) for name, path in _contents(folder).items()}
    text = json.dumps({"format_version": _FORMAT_VERSION, "files": hashes}, indent=1)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def _listed(folder: Path) -> dict[str, str | None]:
    """Each name with its hash, which version 1 lacks."""
    text = (folder / MANIFEST).read_text("utf-8", "replace") if (folder / MANIFEST).is_file() else ""
    try:
        return dict(json.loads(text)["files"])
    except (ValueError, TypeError, KeyError, RecursionError):
        return dict.fromkeys(map(_portable, text.split("\n")))


def is_listed(folder: Path) -> Callable[[str], bool]:
    """Tells whether robofot wrote a file of this relative name, or any file in a folder of it."""
    names = {str(place) for name in map(PurePosixPath, _listed(folder)) for place in (name, *name.parents)}
    return lambda name: _portable(name) in names


@lru_cache(maxsize=4)
def _listed_at(folder: Path, _written: int) -> dict[str, str | None]:
    return _listed(folder)


def is_as_written(path: Path) -> bool:
    """Whether robofot wrote this file, and nobody is known to have changed it."""
    path = path.absolute()
    if not (folder := next((folder for folder in path.parents if (folder / MANIFEST).is_file()), None)):
        return False
    hashes = _listed_at(folder, (folder / MANIFEST).stat().st_mtime_ns)
    name = _portable(path.relative_to(folder).as_posix())
    return name in hashes and hashes[name] in (None, content_hash(path))


def _changed_by_time(folder: Path, files: dict[str, Path]) -> list[str]:
    """The manifest was written last, so a later file has been edited, unless all of them were copied.

    A copy makes its files in any order, but in one burst. What comes after a pause is an edit.
    """
    latest = (folder / MANIFEST).stat().st_mtime
    came_last = folder.stat().st_mtime <= latest
    whole_seconds = latest == int(latest)  # as archives and some file systems keep them
    pause = _CLOCK_TICK if came_last and not whole_seconds else _COPY_PAUSE
    statuses = {name: path.stat() for name, path in files.items()}
    for status in sorted(statuses.values(), key=lambda status: status.st_mtime):
        if latest < status.st_mtime <= latest + pause + status.st_size / _COPY_BYTES_A_SECOND:
            latest = status.st_mtime
    return [name for name, status in statuses.items() if status.st_mtime > latest]


def differences(folder: Path) -> tuple[list[str], list[str]]:
    """The names of the files that robofot did not write, and of those changed since. A removed file is no loss."""
    listed, present = _listed(folder), _contents(folder)
    ours = {name: path for name, path in present.items() if name in listed and path.is_file()}
    if ours and not any(listed.values()):
        changed = _changed_by_time(folder, ours)
    else:
        changed = [name for name, path in ours.items() if content_hash(path) != listed[name]]
    return [name for name in present if name not in ours], changed


_ATTRIBUTE = "user.robofot"


def _stamp_for(path: Path, kind: str) -> bytes:
    return f"{kind} {content_hash(path)}".encode()


def stamp(path: Path, kind: str) -> None:
    with suppress(OSError, AttributeError):  # only Linux has them, and not on every file system
        os.setxattr(path, _ATTRIBUTE, _stamp_for(path, kind))


def has_own_stamp(path: Path, kind: str) -> bool | None:
    """None if it has no stamp: a copy, an earlier release's file, or someone else's."""
    try:
        return os.getxattr(path, _ATTRIBUTE) == _stamp_for(path, kind)
    except (OSError, AttributeError):
        return None


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `resolve` raises at a loop of links


def _identity(path: Path) -> tuple[int, int] | None:
    """The same under each of its names, where case is ignored or a folder is mounted twice."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def links_below(path: Path) -> Iterator[Path]:
    """All that a reader of this folder could follow."""
    visited = set()
    for folder, folders, names in os.walk(path, followlinks=True):
        seen = (identity := _identity(Path(folder))) in visited
        visited.add(identity)
        folders[:] = [] if seen else [name for name in folders if not name.startswith(".")]
        entries = () if seen else (Path(folder, name) for name in (*folders, *names))
        yield from filter(Path.is_symlink, entries)


def refuse_overlap(inputs: Iterable[Path], outputs: Iterable[Path], remedy: str = "Choose another output.") -> None:
    """No input may be an output or lie within one, by its own path or through links."""
    replaced = {identity: output for output in outputs if (identity := _identity(output))}
    judged: set[Path] = set()
    for path in inputs if replaced else ():
        real = _real(path)
        for place in (real, *real.parents):
            if place in judged:
                break
            judged.add(place)
            if (identity := _identity(place)) in replaced:
                link = "" if real == path.absolute() else f" (as {real})"
                raise DataError(
                    f"{path}: is read by this run{link}, and writing {replaced[identity]} would replace it. {remedy}"
                )
