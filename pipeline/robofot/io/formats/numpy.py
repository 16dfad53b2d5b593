"""NumPy's .npy and .npz. Shapes are read from the headers first, and pickled objects never."""

import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np

from robofot.errors import DataError, RobofotError, listing
from robofot.io.columns.names import Role, meaning_of
from robofot.io.columns.raw import Entry, NoJoints
from robofot.io.files import SAVE_ARRAYS, check_shape, read_head
from robofot.io.formats.arrays import Keys, Store, entries_of
from robofot.io.options import ReadOptions

_MAGIC = b"\x93NUMPY"
_OF_HEADERS = (ValueError, SyntaxError, TypeError, TokenError, RecursionError, OverflowError)
_OF_ARCHIVES = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_MOST_COMPANIONS = 50
Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@contextmanager
def _sound(path: Path) -> Iterator[None]:
    try:
        yield
    except RobofotError:
        raise
    except (*_OF_HEADERS, *_OF_ARCHIVES) as error:
        raise DataError(f"{path}: this NumPy file is cut short or damaged ({error}). Copy it again.") from error


def _whole(path: Path) -> IO[bytes]:
    return path.open("rb")


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        yield file


def _add(store: Store, path: Path, keys: Keys, opened: Opener) -> bool:
    """False for an array of objects."""
    with opened() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)

    @cache
    def read() -> np.ndarray:
        check_shape(str(path), (*shape, -(-dtype.itemsize // 8)))
        with _sound(path), opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    if not dtype.hasobject:
        store.add_typed(keys, shape, dtype, read)
    return not dtype.hasobject


def _companions(path: Path) -> Iterator[Path]:
    """times_3.npy and gripper_3.npy go with joints_3.npy."""
    number = re.findall(r"\d+", path.stem)
    pattern = f"*{number[-1]}*.npy" if number else "*.npy"
    for other in sorted(path.parent.glob(pattern))[:_MOST_COMPANIONS] if meaning_of(path.stem).evidence else ():
        if re.findall(r"\d+", other.stem) == number and meaning_of(other.stem).role in (Role.TIME, Role.GRIPPER):
            yield other


def holds(path: Path, head: bytes) -> bool:
    return head.startswith(_MAGIC) or re.match(rb"(?s)PK\x03\x04.{26}[^\0]{1,200}?\.npy", head) is not None


def _members(path: Path) -> Iterator[tuple[Keys, Opener]]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    return ((tuple(name.removesuffix(".npy").split("/")), partial(_member, path, name)) for name in names)


def _with_companions(path: Path) -> Iterator[tuple[Keys, Opener]]:
    """A file's name may tell what it holds, but is often about something else, like camera_demo."""
    yield () if meaning_of(path.stem).role == Role.OTHER else (path.stem,), partial(_whole, path)
    yield from (((other.stem,), partial(_whole, other)) for other in _companions(path) if other != path)


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    store, pickled = Store(str(path)), []
    with _sound(path):
        for keys, opened in _with_companions(path) if read_head(path, 6) == _MAGIC else _members(path):
            if not _add(store, path, keys, opened):
                pickled.append("/".join(keys) or path.stem)
    matter = [key for key in pickled if meaning_of(key).evidence and meaning_of(key).role is None]
    if pickled and (matter or not store.arrays):
        raise NoJoints(f"{path}: {listing(matter or pickled, 5)} is a pickle of Python objects. {SAVE_ARRAYS}.")
    if pickled:
        store.notes.append(("pickle", f"{listing(pickled, 5)} is a pickle of Python objects, and was not opened."))
    return entries_of(store, name, options)
