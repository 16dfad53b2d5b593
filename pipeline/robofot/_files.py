"""Writing that a kill cannot leave half done and that loses nobody's work, and content hashes."""

import filecmp
import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from robofot._manifest import MANIFEST, differences, write_manifest
from robofot._scratch import Scratch, clear_leftovers, free_name, scratch_beside
from robofot._stamps import is_as_written, stamp
from robofot.errors import DataError, listing, notify

PathLike = str | os.PathLike[str]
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
    as_written = is_as_written(path, kind)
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


def digest(*parts: Any) -> str:
    """A short hash of bytes, arrays and JSON values."""
    state = hashlib.sha256()
    for part in parts:
        if hasattr(part, "tobytes"):
            part = repr(part.shape).encode() + part.tobytes()
        elif not isinstance(part, bytes):
            part = json.dumps(part, sort_keys=True).encode()
        state.update(hashlib.sha256(part).digest())
    return state.hexdigest()[:16]


def code_digest(*packages: str) -> str:
    """A hash of some of robofot's own files and subpackages, so that cached work follows the code."""
    root = Path(__file__).parent
    paths = sorted(path for name in packages for path in (root / name, *(root / name).rglob("*.*")) if path.is_file())
    return digest(*(path.read_bytes() for path in paths if path.suffix != ".pyc"))


def file_name(name: str) -> str:
    """Turn a user's name into one path component that is safe on every system."""
    return re.sub(r"[^\w.-]+", "_", name).strip(".-")[:120] or "unnamed"
