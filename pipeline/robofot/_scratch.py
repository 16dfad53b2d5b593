"""Where an output is made before it takes its place, and clearing what a killed run left there.

A scratch folder lies beside its output. It holds `new/NAME`, `old/NAME` while the two change places, and `lock`, which
the system frees when its process ends. So any other run can tell whether the folder is still in use.
"""

import itertools
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from robofot.errors import notify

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


def bring_back(path: Path) -> None:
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
