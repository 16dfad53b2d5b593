"""Writing that a kill cannot leave half done, and content hashes."""

import glob
import hashlib
import json
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from robofot.errors import DataError, listing

PathLike = str | os.PathLike[str]
SIMULATED_MARK = "SIMULATED"  # a file of this name marks the recordings beside and below it
UNCHECKED_MARK = "UNCHECKED"  # and this one, exports that no robot model has checked
MANIFEST = ".robofot-files"
_UNOWNED = (MANIFEST, ".DS_Store", "Thumbs.db")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


@contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    """A hidden name beside `path`, with its suffix, since writers pick their format by suffix."""
    scratch = path.with_name(f".{path.stem}.partial{os.getpid()}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for stale in path.parent.glob(f".{glob.escape(path.stem)}.partial*"):
            # What a killed run left goes once it is too old to belong to a live one.
            with suppress(OSError):
                if stale == scratch or time.time() - stale.stat().st_mtime > 86400:
                    _remove(stale)
        yield scratch
    except OSError as error:
        raise DataError(f"{path}: cannot be written ({error}). Choose another place or make room.") from error
    finally:
        _remove(scratch)


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name that becomes `path` only if the block succeeds."""
    with _scratch(Path(path)) as scratch:
        yield scratch
        scratch.replace(path)


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """Yield an empty folder that replaces `path`, and all in it, only if the block succeeds."""
    final = Path(path).resolve()
    with _scratch(final) as scratch:
        scratch.mkdir()
        yield scratch
        old = scratch.with_name(scratch.name + "-old")
        if final.exists():
            final.rename(old)
        scratch.rename(final)
        _remove(old)


def _contents(folder: Path) -> set[str]:
    files = (path for path in folder.rglob("*") if not path.is_dir() and path.name not in _UNOWNED)
    return {path.relative_to(folder).as_posix() for path in files}


def check_owned(path: PathLike) -> None:
    """Refuse a folder that holds anything which an earlier `owned_folder` did not put there."""
    folder = Path(path)
    if not folder.exists():
        return
    if not folder.is_dir():
        raise DataError(f"{folder}: is a file, and a folder is to be written there. Choose another name.")
    listed = (folder / MANIFEST).read_text("utf-8", "replace").split("\n") if (folder / MANIFEST).is_file() else []
    if foreign := sorted(_contents(folder) - set(listed)):
        raise DataError(
            f"{folder}: holds files that robofot did not write ({listing(foreign, 3)}), and would be replaced. "
            "Choose a new or empty folder."
        )


@contextmanager
def owned_folder(path: PathLike) -> Iterator[Path]:
    """As `atomic_folder`, for a place that the user names: their own files are never replaced."""
    check_owned(path)
    if Path(path).resolve() == Path.cwd():
        raise DataError(f"{path}: is the working folder, which cannot be replaced. Name a folder inside it.")
    with atomic_folder(path) as folder:
        yield folder
        (folder / MANIFEST).write_text("\n".join(sorted(_contents(folder))), encoding="utf-8")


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
