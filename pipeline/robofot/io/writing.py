"""Where an output is made before it takes its place, and clearing what a killed run left there.

A scratch folder lies beside its output. It holds `new/NAME`, `old/NAME` while the two change places, and `lock`, which
the system frees when its process ends. So any other run can tell whether the folder is still in use.

Writing that a kill cannot leave half done and that loses nobody's work.
"""

import filecmp
import itertools
import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from robofot.errors import DataError, PathLike, listing, notify
from robofot.io.overwriting import MANIFEST, differences, has_own_stamp, stamp, write_manifest

_NAME = re.compile(r"\..*\.partial-\w{8}", re.DOTALL)
_NAME_IN_0_1 = re.compile(r"\.(?P<stem>.+)\.partial(?P<process>\d{1,9})(?P<suffix>\.[^.]+?)?(?P<old>-old)?")
_LOCK, _NEW, _OLD = "lock", "new", "old"
_SECONDS_TO_LOCK = 600  # far more than a live run takes from making its folder to locking it
_NO_LOCK = (OSError, NotImplementedError)  # another process has it, or the file system has none


@dataclass(frozen=True)
class Scratch:
    new: Path
    old: Path


def free_name(path: Path, ending: str) -> Path:
    """An unused name beside `path`: NAME.ENDING, NAME.2.ENDING and so on."""
    numbers = itertools.chain([""], (f".{number}" for number in itertools.count(2)))
    names = (path.with_name(f"{path.name}{number}.{ending}") for number in numbers)
    return next(name for name in names if not os.path.lexists(name))


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _restore(old: Path, place: Path) -> Path:
    """To its place, or beside it if something else is there by now."""
    with suppress(OSError):
        place.rmdir()
    return old.rename(free_name(place, "recovered") if os.path.lexists(place) else place)


def _undo(folder: Path) -> list[Path]:
    """Empty a scratch folder. An old output whose successor never took its place is brought back, and returned."""
    waiting = [old for old in folder.glob(f"{_OLD}/*") if (folder / _NEW / old.name).exists()]
    back = [_restore(old, folder.parent / old.name) for old in waiting]
    for name in (_OLD, _NEW):  # `new` goes last, so that the next run knows a kill in here from a run that is starting
        _remove(folder / name)
    return back


def _clear(folder: Path) -> list[Path]:
    names = {path.name for path in folder.iterdir()}
    starting = _NEW not in names and time.time() - folder.stat().st_mtime < _SECONDS_TO_LOCK
    if starting or not names <= {_LOCK, _NEW, _OLD}:
        return []
    with FileLock(folder / _LOCK, timeout=0):
        back = _undo(folder)
    _remove(folder)
    return back


def _clear_from_0_1(path: Path, name: re.Match[str]) -> list[Path]:
    """That release took no lock, and put its process's number in the name."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(int(name["process"]))
        # A process that began after the last change has only inherited the number. Its start is known to a second.
        if process.status() != psutil.STATUS_ZOMBIE and process.create_time() < path.lstat().st_ctime + 2:
            return []
    place = path.with_name(name["stem"] + (name["suffix"] or ""))
    if name["old"] and (not place.exists() or path.with_name(path.name.removesuffix("-old")).exists()):
        return [_restore(path, place)]
    _remove(path)
    return []


def clear_leftovers(folder: Path) -> None:
    """Remove what killed runs left directly in `folder`, and bring back any output that they had moved aside."""
    for path in sorted(folder.glob(".*.partial*"), reverse=True):  # an `-old` is judged while its successor is there
        with suppress(*_NO_LOCK):
            old_style = _NAME_IN_0_1.fullmatch(path.name)
            if _NAME.fullmatch(path.name) and not path.is_symlink():
                back = _clear(path)
            else:
                back = _clear_from_0_1(path, old_style) if old_style else []
            for place in back:
                notify(f"{place}: is back as it was before a run that was killed.")


def restore_interrupted(path: Path) -> None:
    """If `path` is missing, a killed run may have moved it, or a folder above it, aside."""
    real = Path(os.path.realpath(path))
    with suppress(OSError):
        if not real.exists():
            clear_leftovers(next(filter(Path.exists, real.parents), real))


@contextmanager
def scratch_beside(path: Path) -> Iterator[Scratch]:
    """Two unused places with `path`'s own name, since writers pick their format by its suffix."""
    path.parent.mkdir(parents=True, exist_ok=True)
    clear_leftovers(path.parent)
    folder = Path(tempfile.mkdtemp(prefix=f".{path.name[:40]}.partial-", dir=path.parent))
    lock = FileLock(folder / _LOCK)
    try:
        with suppress(*_NO_LOCK):  # where nobody can lock, nobody clears
            lock.acquire()
        for name in (_NEW, _OLD):
            (folder / name).mkdir()
        yield Scratch(folder / _NEW / path.name, folder / _OLD / path.name)
    finally:
        try:
            _undo(folder)
        finally:
            lock.release()
        _remove(folder)


SIMULATED_MARK = "SIMULATED"  # a file of this name marks the recordings beside and below it
UNCHECKED_MARK = "UNCHECKED"  # and this one, exports that no robot model has checked
COMPARISON_MARK = ".robofot/comparison"  # and this one, the folder of `robofot compare`
MAP_FILE = "map.h5"  # in the folder of `robofot map`


@contextmanager
def _scratch(path: Path) -> Iterator[Scratch]:
    try:
        with scratch_beside(path) as scratch:
            yield scratch
    except OSError as error:
        raise DataError(f"{path}: cannot be written ({error}). Choose another place or make room.") from error


def _keep_if_theirs(path: Path, new: Path, kind: str) -> None:
    stamp(new, kind)
    if path.is_symlink() or not path.is_file() or not path.stat().st_size:
        return
    as_written = has_own_stamp(path, kind)
    if as_written or (as_written is None and not kind) or filecmp.cmp(path, new, shallow=False):
        return
    kept = free_name(path, "bak")
    try:
        kept.hardlink_to(path)  # and no renaming, after which a kill would leave nothing under its own name
    except OSError:
        shutil.copy2(path, kept)
    notify(f"{path}: may have held your own work, so what it held is now {kept.name}.")


@contextmanager
def atomic_file(path: PathLike, kind: str = "") -> Iterator[Path]:
    """Yield a temporary name that becomes `path` only if the block succeeds. An edited file is kept as NAME.bak.

    A `kind` is given where the user chose the name. Then any file is kept that is not known for ours of that kind.
    """
    with _scratch(Path(path)) as scratch:
        yield scratch.new
        _keep_if_theirs(Path(path), scratch.new, kind)
        scratch.new.replace(path)


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """Yield an empty folder that replaces `path`, and all in it, only if the block succeeds."""
    final = Path(path).resolve()
    with _scratch(final) as scratch:
        scratch.new.mkdir()
        yield scratch.new
        if final.exists():
            final.rename(scratch.old)
        scratch.new.rename(final)


def _loss(folder: Path, unlisted_is_ours: bool) -> str:
    """What replacing the folder would lose, in words. Empty if nothing."""
    if not folder.is_dir():
        return "is a file, and a folder is to be written there"
    if unlisted_is_ours and not (folder / MANIFEST).exists():
        return ""
    try:
        foreign, changed = differences(folder)
    except OSError as error:
        return f"cannot be read through ({error.strerror}), so it may hold your own work"
    kinds = {"that robofot did not write": foreign, "that were changed since robofot wrote them": changed}
    found = [f"files {kind} ({listing(names, 3)})" for kind, names in kinds.items() if names]
    return f"holds {' and '.join(found)}, and would be replaced" if found else ""


def check_owned(path: PathLike, unlisted_is_ours: bool = False) -> None:
    """Refuse a folder that holds anything but what an earlier `owned_folder` put there.

    `unlisted_is_ours` is for the stages' folders, in which earlier releases wrote no manifest.
    """
    folder = Path(path)
    clear_leftovers(folder.resolve().parent)
    if folder.exists() and (loss := _loss(folder, unlisted_is_ours)):
        remedy = "Move" if unlisted_is_ours else "Choose a new or empty folder, or move"
        raise DataError(f"{folder}: {loss}. {remedy} what is yours elsewhere.")
    if folder.resolve() == Path.cwd():
        raise DataError(f"{path}: is the working folder, which cannot be replaced. Name a folder inside it.")


def check_unedited_within(folder: Path) -> None:
    """For a folder with no manifest of its own: check those within it that have one."""
    for manifest in () if (folder / MANIFEST).exists() else sorted(folder.rglob(MANIFEST)):
        check_owned(manifest.parent, unlisted_is_ours=True)


def _keep_map(path: PathLike, new: Path) -> None:
    """A newer output stands for the older one's motions and pictures, but only another map stands for a map."""
    old = Path(path, MAP_FILE)
    if old.is_file() and not (new / MAP_FILE).exists():
        shutil.copy2(old, new / MAP_FILE)
        notify(f"{old}: is kept from an earlier `robofot map`, whose other files are replaced.")


@contextmanager
def owned_folder(path: PathLike, unlisted_is_ours: bool = False) -> Iterator[Path]:
    """As `atomic_folder`, for a place where people keep things: what they added or changed is never replaced."""
    check_owned(path, unlisted_is_ours)
    final = Path(path).resolve()
    with _scratch(final) as scratch:
        scratch.new.mkdir()
        yield scratch.new
        _keep_map(path, scratch.new)
        write_manifest(scratch.new)
        if final.exists():
            final.rename(scratch.old)  # first, so that no edit can fall between this look and the replacing
            if loss := _loss(scratch.old, unlisted_is_ours):
                scratch.old.rename(final)
                beside = scratch.new.rename(free_name(final, "new"))
                raise DataError(f"{path}: by now {loss}. So it is left as it is, and the new output is in {beside}.")
        scratch.new.rename(final)


def stage_folder(path: PathLike) -> AbstractContextManager[Path]:
    return owned_folder(path, unlisted_is_ours=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: PathLike, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: PathLike) -> Any:
    """A file that an earlier stage wrote."""
    try:
        return json.loads(Path(path).read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise DataError(f"{path}: is missing or damaged ({error}). Run `dvc repro` to make it again.") from error


def file_name(name: str) -> str:
    """Turn a user's name into one path component that is safe on every system."""
    return re.sub(r"[^\w.-]+", "_", name).strip(".-")[:120] or "unnamed"
