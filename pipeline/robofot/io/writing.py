"""Atomic writing: a killed run leaves no half-written output, and the user's own files are never lost.

An output is built in a scratch folder beside it. That folder holds `new/NAME`, `old/NAME` while the two are swapped,
and a `lock` that the system releases when the process ends. The lock shows other runs whether the folder is in use or
is a leftover to clear. `overwriting` decides which existing files are robofot's to replace.
"""

import filecmp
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

from filelock import FileLock, Timeout

from robofot.errors import DataError, PathLike, listing, notify
from robofot.io.overwriting import MANIFEST, differences, has_own_stamp, stamp, write_manifest

# Marker files
SIMULATED_MARK = "SIMULATED"  # the recordings beside and below it are synthetic
UNCHECKED_MARK = "UNCHECKED"  # no robot model has checked the exports beside it
COMPARISON_MARK = ".robofot/comparison"  # in the folder of `robofot compare`
MAP_FILE = "map.h5"  # in the folder of `robofot map`

_SCRATCH_NAME = re.compile(r"\..*\.partial-\w{8}", re.DOTALL)
_SCRATCH_NAME_0_1 = re.compile(r"\.(?P<stem>.+)\.partial(?P<process>\d{1,9})(?P<suffix>\.[^.]+?)?(?P<old>-old)?")
_LOCK, _NEW, _OLD = "lock", "new", "old"
_SECONDS_TO_LOCK = 600  # far more than a live run takes from making its folder to locking it
_LOCK_ERRORS = (OSError, NotImplementedError)  # another process holds the lock, or the file system has no locks
_MAX_NAME_BYTES = 120  # of a file name made from a user's name; two of them must fit the usual 255


@dataclass(frozen=True)
class _Scratch:
    new: Path
    old: Path


def _unused_name(path: Path, ending: str) -> Path:
    """The first unused name beside `path` among NAME.ENDING, NAME.2.ENDING and so on."""
    candidate, number = path.with_name(f"{path.name}.{ending}"), 1
    while os.path.lexists(candidate):
        number += 1
        candidate = path.with_name(f"{path.name}.{number}.{ending}")
    return candidate


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _restore(old: Path, original: Path) -> Path:
    """Move an old output back to its `original` path, or beside that path if it is taken."""
    with suppress(OSError):
        original.rmdir()
    return old.rename(_unused_name(original, "recovered") if os.path.lexists(original) else original)


def _undo(folder: Path) -> list[Path]:
    """Empty a scratch folder. Old outputs that were moved aside but never replaced are restored, and returned."""
    unreplaced = [old for old in folder.glob(f"{_OLD}/*") if (folder / _NEW / old.name).exists()]
    restored = [_restore(old, folder.parent / old.name) for old in unreplaced]
    for name in (_OLD, _NEW):  # `new` goes last: without it, the next run takes the folder for one just created
        _remove(folder / name)
    return restored


def _clear(folder: Path) -> list[Path]:
    """Remove a scratch folder unless a live run is using it. Returns the outputs that were restored."""
    names = {path.name for path in folder.iterdir()}
    starting = _NEW not in names and time.time() - folder.stat().st_mtime < _SECONDS_TO_LOCK
    if starting or not names <= {_LOCK, _NEW, _OLD}:
        return []
    with FileLock(folder / _LOCK, timeout=0):
        restored = _undo(folder)
    _remove(folder)
    return restored


def _clear_from_0_1(path: Path, name: re.Match[str]) -> list[Path]:
    """Like `_clear`, for a leftover of release 0.1, which took no lock and put its process id in the name."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(int(name["process"]))
        # A process that began after the last change only reuses the id. Start times are accurate to a second.
        if process.status() != psutil.STATUS_ZOMBIE and process.create_time() < path.lstat().st_ctime + 2:
            return []
    original = path.with_name(name["stem"] + (name["suffix"] or ""))
    if name["old"] and (not original.exists() or path.with_name(path.name.removesuffix("-old")).exists()):
        return [_restore(path, original)]
    _remove(path)
    return []


def clear_leftovers(folder: Path) -> None:
    """Remove what killed runs left directly in `folder`, and restore any output that they had moved aside."""
    # In reverse, so that each `-old` is handled while the output that was to replace it still exists.
    for path in sorted(folder.glob(".*.partial*"), reverse=True):
        with suppress(*_LOCK_ERRORS):
            old_style = _SCRATCH_NAME_0_1.fullmatch(path.name)
            if _SCRATCH_NAME.fullmatch(path.name) and not path.is_symlink():
                restored = _clear(path)
            else:
                restored = _clear_from_0_1(path, old_style) if old_style else []
            for original in restored:
                notify(f"{original}: was restored to its state before a run that was killed.")


def restore_interrupted(path: Path) -> None:
    """Restore `path` if it is missing because a killed run moved it, or a folder above it, aside."""
    real = Path(os.path.realpath(path))
    with suppress(OSError):
        if not real.exists():
            clear_leftovers(next(filter(Path.exists, real.parents), real))


@contextmanager
def _scratch(path: Path) -> Iterator[_Scratch]:
    """Yield the paths for a new and an old output. Both keep `path`'s name, since writers go by its suffix."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        clear_leftovers(path.parent)
        folder = Path(tempfile.mkdtemp(prefix=f".{path.name[:40]}.partial-", dir=path.parent))
        lock = FileLock(folder / _LOCK)
        try:
            with suppress(*_LOCK_ERRORS):  # on a file system without locks, no other run can clear the folder either
                lock.acquire()
            for name in (_NEW, _OLD):
                (folder / name).mkdir()
            yield _Scratch(folder / _NEW / path.name, folder / _OLD / path.name)
        finally:
            try:
                _undo(folder)
            finally:
                lock.release()
            _remove(folder)
    except OSError as error:
        raise DataError(f"{path}: cannot be written ({error}). Choose another path, or free some space.") from error


def _refuse_second_run(scratch: _Scratch, shown: PathLike) -> None:
    """Raise if a live run has a scratch folder for the same output. Of two that start together, both may stop."""
    own = scratch.new.parents[1]
    for folder in own.parent.glob(".*.partial-*"):
        if folder != own and (folder / _NEW / scratch.new.name).exists():
            try:
                FileLock(folder / _LOCK, timeout=0).acquire().lock.release()
            except Timeout:
                raise DataError(
                    f"{shown}: another robofot command is writing there. Wait for it, or choose another output."
                ) from None
            except _LOCK_ERRORS:
                pass


@contextmanager
def only_run(path: Path, shown: PathLike) -> Iterator[None]:
    """Hold the lock named `path`, for an output that is written in several steps."""
    with _scratch(path) as scratch:
        scratch.new.mkdir()
        _refuse_second_run(scratch, shown)
        yield


def _back_up_if_edited(path: Path, new: Path, kind: str) -> None:
    """Stamp the `new` file, and keep the one at `path` as NAME.bak if it may hold the user's work."""
    stamp(new, kind)
    if path.is_symlink() or not path.is_file() or not path.stat().st_size:
        return
    as_written = has_own_stamp(path, kind)
    is_unstamped_output = as_written is None and not kind
    if as_written or is_unstamped_output or filecmp.cmp(path, new, shallow=False):
        return
    kept = _unused_name(path, "bak")
    try:
        kept.hardlink_to(path)  # not a rename, after which a kill would leave no file at `path`
    except OSError:
        shutil.copy2(path, kept)
    notify(f"{path}: may have held your own work, so it was backed up as {kept.name}.")


@contextmanager
def atomic_file(path: PathLike, kind: str = "") -> Iterator[Path]:
    """Yield a temporary path that becomes `path` only if the block succeeds. An edited file is kept as NAME.bak.

    Give a `kind` where the user chose the name. Any existing file is then kept, unless robofot wrote it as that kind.
    """
    with _scratch(Path(path)) as scratch:
        yield scratch.new
        _back_up_if_edited(Path(path), scratch.new, kind)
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


def _conflict(folder: Path, unlisted_is_ours: bool) -> str:
    """Why the folder must not be replaced, as part of a message. Empty if it may be."""
    if not folder.is_dir():
        return "is a file, but the output is a folder"
    if unlisted_is_ours and not (folder / MANIFEST).exists():
        return ""
    try:
        foreign, changed = differences(folder)
    except OSError as error:
        return f"cannot be fully read ({error.strerror}), so it may hold your own work"
    reasons = []
    if foreign:
        reasons.append(f"files that robofot did not write ({listing(foreign, 3)})")
    if changed:
        reasons.append(f"files that were changed since robofot wrote them ({listing(changed, 3)})")
    return f"holds {' and '.join(reasons)}, and would be replaced" if reasons else ""


def check_owned(path: PathLike, unlisted_is_ours: bool = False) -> None:
    """Raise unless the folder is absent, or holds only what an earlier `owned_folder` wrote.

    With `unlisted_is_ours`, a folder without a manifest passes too: release 0.1 wrote none in the stages' folders.
    """
    folder = Path(path)
    clear_leftovers(folder.resolve().parent)
    conflict = _conflict(folder, unlisted_is_ours) if folder.exists() else ""
    if conflict:
        remedy = "Move" if unlisted_is_ours else "Choose a new or empty folder, or move"
        raise DataError(f"{folder}: {conflict}. {remedy} your own files elsewhere.")
    if folder.resolve() == Path.cwd():
        raise DataError(f"{path}: is the working folder, which cannot be replaced. Name a folder inside it.")


def check_unedited_within(folder: Path) -> None:
    """If the folder has no manifest of its own, check each folder within it that has one."""
    if (folder / MANIFEST).exists():
        return
    for manifest in sorted(folder.rglob(MANIFEST)):
        check_owned(manifest.parent, unlisted_is_ours=True)


def _keep_map(path: PathLike, new: Path) -> None:
    """Carry a saved map over into the `new` output, unless that has a map of its own."""
    old = Path(path, MAP_FILE)
    if old.is_file() and not (new / MAP_FILE).exists():
        shutil.copy2(old, new / MAP_FILE)
        notify(f"{old}: is kept from an earlier `robofot map`, whose other files are replaced.")


@contextmanager
def owned_folder(path: PathLike, unlisted_is_ours: bool = False, alone: bool = False) -> Iterator[Path]:
    """Like `atomic_folder`, for a folder that the user may edit: added or changed files are never replaced.

    With `alone`, it is refused while another run is writing it.
    """
    check_owned(path, unlisted_is_ours)
    final = Path(path).resolve()
    with _scratch(final) as scratch:
        scratch.new.mkdir()
        if alone:
            _refuse_second_run(scratch, path)
        yield scratch.new
        _keep_map(path, scratch.new)
        write_manifest(scratch.new)
        if final.exists():
            final.rename(scratch.old)  # before the check, so that no edit can follow the check
            conflict = _conflict(scratch.old, unlisted_is_ours)
            if conflict:
                scratch.old.rename(final)
                beside = scratch.new.rename(_unused_name(final, "new"))
                raise DataError(f"{path}: now {conflict}. It was left unchanged, and the new output is in {beside}.")
        scratch.new.rename(final)


def stage_folder(path: PathLike) -> AbstractContextManager[Path]:
    """The `owned_folder` of a pipeline stage."""
    return owned_folder(path, unlisted_is_ours=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as scratch:
        scratch.write_text(text, "utf-8", "backslashreplace", newline="")  # a path need not be valid Unicode


def write_json(path: PathLike, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: PathLike) -> Any:
    """Read a file that an earlier stage wrote."""
    try:
        return json.loads(Path(path).read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise DataError(f"{path}: is missing or damaged ({error}). Run `dvc repro` to make it again.") from error


def file_name(name: str) -> str:
    """Turn a user's name into one path component that is safe on every system."""
    safe = re.sub(r"[^\w.-]+", "_", name).strip(".-")
    return safe.encode()[:_MAX_NAME_BYTES].decode(errors="ignore") or "unnamed"
