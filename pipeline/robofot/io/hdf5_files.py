"""Opening and creating HDF5 files, so that damage and a full disk give errors. The library would hang or crash.

robofot's own files end in a checksum. It lies past the end that HDF5 knows of, so it is checked before HDF5 parses
anything, and other programs ignore it.
"""

import hashlib
import io
import math
import mmap
import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, TypeVar

import h5py
import numpy as np

from robofot._interrupts import HeldInterrupts
from robofot.errors import DataError, PathLike, RobofotError
from robofot.io.budget import reserve

Item = TypeVar("Item")

HDF5_MARK = b"\x89HDF"
_CHECKSUM_MARK = b"\nrobofot sha256 "
_CHECKSUM_BYTES = len(_CHECKSUM_MARK) + 64
_SUPERBLOCK = struct.Struct("<9s31xQ")  # of version 0, which we write: its signature and version, and the file's end
_SIGNATURE = b"\x89HDF\r\n\x1a\n\0"
_HEAP_MARK, _HEAP_HEADER = b"GCOL\x01\0\0\0", struct.Struct("<H6xQ")  # a collection's or an object's: index and size
_MAX_SCANNED_BYTES = 2**28
_SETTLED_SECONDS = 0.05  # after which a further change of a file has another timestamp
_BLOCK_BYTES = 2**20
_CHUNK_INDEX_BYTES = 8  # the least that a file needs for each chunk that it really has
_MAX_EMPTY_CHUNKS, _CHUNKS_AT_ONCE = 20_000, 10_000  # HDF5 takes some kB for each chunk of one read


def _digest(file: IO[bytes], size: int) -> bytes:
    state = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, _BLOCK_BYTES):
        state.update(file.read(min(_BLOCK_BYTES, size - start)))
    return _CHECKSUM_MARK + state.hexdigest().encode()


def append_checksum(path: Path) -> None:
    with path.open("r+b") as file:
        file.write(_digest(file, path.stat().st_size))


def _check_heaps(content: mmap.mmap) -> None:
    """HDF5 keeps texts in heaps, and loops for ever on one that has been zeroed."""
    start = content.find(_HEAP_MARK)
    while 0 <= start <= len(content) - _HEAP_HEADER.size:
        at, end = start + _HEAP_HEADER.size, start + _HEAP_HEADER.unpack_from(content, start)[1]
        while at + _HEAP_HEADER.size <= end <= len(content):
            index, size = _HEAP_HEADER.unpack_from(content, at)
            if not index and not size:
                raise ValueError(f"its texts at byte {at} are lost")
            at += _HEAP_HEADER.size + math.ceil(size / 8) * 8 if index else size
        start = content.find(_HEAP_MARK, at if at <= len(content) else start + 1)


@lru_cache(maxsize=64)
def _verify(path: Path, size: int, _state: object) -> None:
    """A file without a checksum is another program's, an earlier release's, or was edited."""
    if size < _SUPERBLOCK.size + _CHECKSUM_BYTES:
        return
    with path.open("rb") as file:
        signature, end = _SUPERBLOCK.unpack(file.read(_SUPERBLOCK.size))
        file.seek(size - _CHECKSUM_BYTES)
        stored = file.read()
        if stored.startswith(_CHECKSUM_MARK) or (signature == _SIGNATURE and end == size - _CHECKSUM_BYTES):
            if stored != _digest(file, size - _CHECKSUM_BYTES):
                raise ValueError("its checksum does not match")
        elif size <= _MAX_SCANNED_BYTES:
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                _check_heaps(content)


@contextmanager
def open_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """Open a file for reading. Any sign of damage within the block is raised as a `DataError`."""
    if not Path(path).is_file():
        raise DataError(f"{path}: no such file. Check the path.")
    try:
        status = Path(path).stat()
        is_settled = time.time() - status.st_ctime > _SETTLED_SECONDS
        state = (status.st_ino, status.st_ctime_ns, status.st_mtime_ns) if is_settled else object()
        _verify(Path(path), status.st_size, state)
        with h5py.File(path, "r") as file:
            yield file
    except RobofotError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise DataError(
            f"{path}: this HDF5 file is truncated, damaged or not HDF5 ({error}). Copy or download it again."
        ) from error


def check_dataset(dataset: Any, max_bytes: float = math.inf) -> None:
    """Refuse a data set that must not be read, by what it declares."""
    file = dataset.file
    place = f"{file.filename}: {dataset.name}"
    if dataset.external or dataset.is_virtual:
        raise DataError(f"{place} keeps its values in other files. Repack it as one file, with h5repack.")
    chunk, value_bytes = dataset.chunks, max(dataset.dtype.itemsize, 8)
    for shape in (dataset.shape, chunk or ()):
        if math.prod(shape) * value_bytes > max_bytes:
            raise DataError(
                f"{place} declares the shape {shape}, past the limit of {max_bytes / 2**30:g} GiB. Split the file."
            )
    count = math.prod(math.ceil(size / step) for size, step in zip(dataset.shape, chunk or (), strict=False))
    if count > _MAX_EMPTY_CHUNKS + file.id.get_filesize() / _CHUNK_INDEX_BYTES:
        raise DataError(
            f"{place} declares {count:,} chunks, which passes the limit for a file of its size. If it was never "
            "filled, record it again."
        )
    reserve(place, max(dataset.size, math.prod(chunk or ())) * value_bytes, dataset.id.get_storage_size())


def read_dataset(dataset: Any, max_bytes: float = math.inf) -> np.ndarray:
    check_dataset(dataset, max_bytes)
    chunk = dataset.chunks
    across = math.prod(math.ceil(size / step) for size, step in zip(dataset.shape[1:], (chunk or ())[1:], strict=False))
    rows = chunk[0] * max(_CHUNKS_AT_ONCE // max(across, 1), 1) if chunk else 0
    if not rows or rows >= len(dataset):
        return np.asarray(dataset[()])
    return np.concatenate([dataset[first : first + rows] for first in range(0, len(dataset), rows)])


def numeric(dataset: Any) -> h5py.Dataset:
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiub":
        raise DataError(
            f"{dataset.file.filename}: {dataset.name} is not an array of numbers. Check that the file is what its name "
            "says."
        )
    return dataset


def read_array(dataset: Any, max_bytes: float = math.inf) -> np.ndarray:
    """Read a numeric data set, checking its declared size before memory is allocated."""
    return read_dataset(numeric(dataset), max_bytes)


class _UnfailingFile(io.FileIO):
    """HDF5 crashes after a failed write. So from the first failure on, what it writes is kept in memory."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, remaining = self.tell(), memoryview(data)
        try:
            while remaining and not self.failure:
                remaining = remaining[super().write(remaining) or 0 :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        if self.failure:
            self._unwritten.append((start, bytes(data)))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer)
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for at, data in self._unwritten:
            first, end = max(at, start), min(at + len(data), start + len(view))
            if first < end:
                view[first - start : end - start] = data[first - at : end - at]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0


class NewFile:
    """An HDF5 file that is being written. Ctrl-C would be a failed write too, so it waits for `each` or the end."""

    def __init__(self, file: h5py.File, raw: _UnfailingFile, interrupts: HeldInterrupts) -> None:
        self.file, self._raw, self._interrupts = file, raw, interrupts

    def each(self, items: Iterable[Item]) -> Iterator[Item]:
        """For a long loop of writes, which stops between two items if the disk is full or the user interrupts."""
        remaining = iter(items)
        while not self._raw.failure:
            with self._interrupts.allowed():
                try:
                    item = next(remaining)
                except StopIteration:
                    return
            yield item
        raise self._raw.failure


@contextmanager
def create_hdf5(path: Path) -> Iterator[NewFile]:
    """Raises an `OSError` if the file cannot be written whole."""
    with HeldInterrupts() as interrupts, _UnfailingFile(path) as raw, h5py.File(raw, "w") as file:
        yield NewFile(file, raw, interrupts)
    if raw.failure:
        raise raw.failure
