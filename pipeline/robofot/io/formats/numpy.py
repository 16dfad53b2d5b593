"""NumPy's .npy and .npz files. Shapes are checked from the headers first, and pickled objects are never loaded."""

import lzma
import math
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
from robofot.io.budget import reserve
from robofot.io.columns.names import Role, meaning_of
from robofot.io.columns.raw import Entry, Keys, NoJoints
from robofot.io.files import PICKLE_ADVICE, check_shape, read_head
from robofot.io.formats.arrays import Store, entries_of
from robofot.io.options import ReadOptions

_MAGIC = b"\x93NUMPY"
_HEADER_ERRORS = (ValueError, SyntaxError, TypeError, TokenError, RecursionError, OverflowError)
_ARCHIVE_ERRORS = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_MAX_COMPANIONS = 50  # files that are considered as companions of one .npy file
_Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Raise any sign of damage within the block as a `DataError`."""
    try:
        yield
    except RobofotError:
        raise
    except (*_HEADER_ERRORS, *_ARCHIVE_ERRORS) as error:
        raise DataError(f"{path}: this NumPy file is cut short or damaged ({error}). Copy it again.") from error


def _open_file(path: Path) -> IO[bytes]:
    return path.open("rb")


class _Zip:
    """An .npz file. Its directory is parsed once, and not again for each array, but the file is not held open."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            self._archive = zipfile.ZipFile(file)
        self.members = [item for item in self._archive.infolist() if item.filename.endswith(".npy")]

    @contextmanager
    def open(self, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
        with self._path.open("rb") as self._archive.fp, self._archive.open(member) as file:
            yield file


def _add(store: Store, path: Path, keys: Keys, opened: _Opener, stored_bytes: int) -> bool:
    """Add an array to the store by its header. Returns False, and adds nothing, if it holds pickled objects."""
    with opened() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)

    @cache
    def read() -> np.ndarray:
        check_shape(str(path), (*shape, math.ceil(dtype.itemsize / 8)))
        reserve(f"{path}: {'/'.join(keys) or path.stem}", math.prod(shape) * max(dtype.itemsize, 8), stored_bytes)
        with _reporting_damage(path), opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    if not dtype.hasobject:
        store.add_typed(keys, shape, dtype, read)
    return not dtype.hasobject


def _companions(path: Path) -> Iterator[Path]:
    """The files that go with this one: times_3.npy and gripper_3.npy go with joints_3.npy."""
    if not meaning_of(path.stem).evidence:
        return
    numbers = re.findall(r"\d+", path.stem)
    pattern = f"*{numbers[-1]}*.npy" if numbers else "*.npy"
    for other in sorted(path.parent.glob(pattern))[:_MAX_COMPANIONS]:
        if re.findall(r"\d+", other.stem) == numbers and meaning_of(other.stem).role in (Role.TIME, Role.GRIPPER):
            yield other


def holds(path: Path, head: bytes) -> bool:
    return head.startswith(_MAGIC) or re.match(rb"(?s)PK\x03\x04.{26}[^\0]{1,200}?\.npy", head) is not None


def _members(path: Path) -> Iterator[tuple[Keys, _Opener, int]]:
    archive, size = _Zip(path), path.stat().st_size
    for member in archive.members:
        keys = tuple(member.filename.removesuffix(".npy").split("/"))
        yield keys, partial(archive.open, member), min(member.compress_size, size)


def _with_companions(path: Path) -> Iterator[tuple[Keys, _Opener, int]]:
    """A .npy file and its companions, keyed by their names. A misleading name such as camera_demo is dropped."""
    for file in dict.fromkeys([path, *_companions(path)]):
        keys = () if meaning_of(file.stem).role == Role.OTHER else (file.stem,)
        yield keys, partial(_open_file, file), file.stat().st_size


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    store, pickled = Store(str(path)), []
    with _reporting_damage(path):
        is_single_array = read_head(path, len(_MAGIC)) == _MAGIC
        for keys, opened, stored_bytes in _with_companions(path) if is_single_array else _members(path):
            if not _add(store, path, keys, opened, stored_bytes):
                pickled.append("/".join(keys) or path.stem)
    pickled_joints = [key for key in pickled if meaning_of(key).evidence and meaning_of(key).role is None]
    if pickled and (pickled_joints or not store.arrays):
        raise NoJoints(
            f"{path}: {listing(pickled_joints or pickled, 5)} is a pickle of Python objects. {PICKLE_ADVICE}."
        )
    if pickled:
        store.notes.append(("pickle", f"{listing(pickled, 5)} is a pickle of Python objects, and was not opened."))
    return entries_of(store, name, options)
