"""MATLAB's .mat files: matrices, structs, cells, and Simulink's "structure with time".

SciPy's reader trusts a file's elements and can crash the process on a damaged one, so they are validated first.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from robofot.errors import DataError
from robofot.io.budget import reserve
from robofot.io.columns.raw import Entry, Keys, NoJoints
from robofot.io.files import MAX_FILE_BYTES, check_depth, check_shape
from robofot.io.formats import hdf5
from robofot.io.formats.arrays import Store, entries_of
from robofot.io.options import ReadOptions

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # types of element in the MAT-file format
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_PARTS_BY_CLASS = {4: 4, 5: 6, **dict.fromkeys(range(6, 16), 4)}  # of text, sparse and numeric arrays
_COMPLEX = 0x800  # the flag of an array with an imaginary part


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Each element's type and bytes. `order` is the byte order, as `struct` writes it."""
    offset = 0
    while offset + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        if kind >> 16:  # a small element, whose data is within its tag
            yield kind & 0xFFFF, data[offset + 4 : offset + 8]
            size = 0
        else:
            yield kind, data[offset + 8 : offset + 8 + size]
        offset += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(place: str, data: memoryview, order: str, depth: int) -> None:
    check_depth(place, depth)
    parts = list(_elements(data, order))
    if not parts:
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


def _check_elements(path: Path) -> None:
    """Validate the elements and limit their unpacked size, which structs do not declare. May raise any error."""
    too_large = DataError(f"{path}: unpacks to more than the limit of 1 GiB. Save fewer variables, or with -v7.3.")
    remaining = MAX_FILE_BYTES - path.stat().st_size
    if remaining < 0:
        raise too_large
    data = memoryview(path.read_bytes())
    order = {b"IM": "<", b"MI": ">"}.get(bytes(data[_HEADER_BYTES - 2 : _HEADER_BYTES]))
    if 0 in data[:4]:  # version 4, which has no elements
        return
    if not order:
        raise ValueError("its header is not MATLAB's")
    for kind, stored in _elements(data[_HEADER_BYTES:], order):
        variables = [(kind, stored)]
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(stored, remaining + 1)
            remaining -= len(unpacked)
            if remaining < 0:
                raise too_large
            variables = list(_elements(memoryview(unpacked), order))
        for _, variable in variables:
            _check_matrix(str(path), variable, order, 0)


def _gather(store: Store, value: Any, keys: Keys, objects: list[str]) -> None:
    """Add the arrays and names within `value` to the store, and the keys of unreadable objects to `objects`."""
    check_depth(store.place, len(keys))
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        objects.append(".".join(keys))
    elif isinstance(value, dict):
        for key, inner in value.items():
            _gather(store, inner, (*keys, key), objects)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        items = list(value) if isinstance(value, list) else list(value.ravel())
        if all(isinstance(item, str) for item in items):
            store.add_names(keys, [item.strip() for item in items])
        for index, item in enumerate(items):
            _gather(store, item, (*keys, str(index)), objects)
    elif isinstance(value, np.ndarray | float | int) and np.asarray(value).dtype.kind in "fiub":
        array = np.asarray(value)
        if array.ndim == 3 and array.shape[2] < max(array.shape[:2]):
            array = np.moveaxis(array, 2, 0)  # MATLAB stacks recordings along the last axis
        store.add(keys, array.shape, lambda: array)


def holds(path: Path, head: bytes) -> bool:
    return head.startswith(b"MATLAB ") and b"MAT-file" in head[:30]


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        if hdf5.holds(path, file.read(516)):  # version 7.3
            return hdf5.entries(path, name, options)
    store, objects = Store(str(path)), list[str]()
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            _check_elements(path)
            with suppress(TypeError):  # for objects, which have no shape
                shapes = {key: shape for key, shape, _ in whosmat(file)}
                for key, shape in shapes.items():
                    check_shape(f"{path}: {key}", shape)
                reserve(str(path), 8 * sum(map(math.prod, shapes.values())), path.stat().st_size)
            variables = loadmat(file, simplify_cells=True)
    except DataError:
        raise
    except Exception as error:  # SciPy's reader has no error of its own for damage
        raise DataError(f"{path}: this MATLAB file is cut short or damaged ({error}). Copy it again.") from error
    _gather(store, {key: value for key, value in variables.items() if not key.startswith("__")}, (), objects)
    if objects and not any(len(array.shape) > 1 for array in store.arrays):
        raise NoJoints(
            f"{path}: holds objects that only MATLAB opens, like a table or a timeseries. Save plain arrays "
            "there, with save('demo.mat', 't', 'q'), or use writetable."
        )
    return entries_of(store, name, options)
