"""A look at a MATLAB file's elements before SciPy's reader, which trusts them and crashes on a damaged one."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from robofot.errors import DataError
from robofot.readers.parsing.limits import MAX_FILE_BYTES, check_depth

_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_PARTS_BY_CLASS = {4: 4, 5: 6, **dict.fromkeys(range(6, 16), 4)}  # of text, sparse and numeric arrays
_COMPLEX = 0x800


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes share the tag's eight
            yield kind & 0xFFFF, data[at + 4 : at + 8]
            size = 0
        else:
            yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(place: str, data: memoryview, order: str, depth: int) -> None:
    check_depth(place, depth)
    if not (parts := list(_elements(data, order))):
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    needed = _PARTS_BY_CLASS.get(flags & 0xFF)
    if len(parts[0][1]) != 8 or (needed and len(parts) != needed + bool(flags & _COMPLEX)):
        raise ValueError("an array lacks a part")
    for kind, part in parts:
        if kind == _MATRIX and not needed:
            _check_matrix(place, part, order, depth + 1)
        elif kind not in _PLAIN_TYPES:
            raise ValueError(f"unknown type {kind}")


def check_elements(path: Path) -> None:
    """Structs do not declare their size, so what the variables unpack to is counted. Damage raises any error."""
    too_large = DataError(f"{path}: unpacks to more than the limit of 1 GiB. Save fewer variables, or with -v7.3.")
    if (room := MAX_FILE_BYTES - path.stat().st_size) < 0:
        raise too_large
    data = memoryview(path.read_bytes())
    order = {b"IM": "<", b"MI": ">"}.get(bytes(data[_HEADER - 2 : _HEADER]))
    if 0 in data[:4]:  # version 4, which has no elements
        return
    if not order:
        raise ValueError("its header is not MATLAB's")
    for kind, stored in _elements(data[_HEADER:], order):
        variables = [(kind, stored)]
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(stored, room + 1)
            if (room := room - len(unpacked)) < 0:
                raise too_large
            variables = list(_elements(memoryview(unpacked), order))
        for _, variable in variables:
            _check_matrix(str(path), variable, order, 0)
