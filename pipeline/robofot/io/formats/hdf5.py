"""HDF5 in any layout with an array of joints: ALOHA, Isaac Lab, DROID, flat arrays, and MATLAB's version 7.3."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import orjson

from robofot.errors import DataError, suggestion
from robofot.io.columns.raw import TASK_KEYS, Entry, Keys, Raw
from robofot.io.files import MAX_COLUMNS, MAX_FILE_BYTES, MAX_FILES, check_depth
from robofot.io.formats.arrays import NAME_KEYS, Store, entries_of, is_setting, text_of
from robofot.io.hdf5_files import HDF5_MARK, open_hdf5, read_dataset
from robofot.io.options import ReadOptions
from robofot.kinematics.robots import known_name

_NAME = re.compile(r"""[^\s,'"\[\]]+""")  # in a list that was written as text
_MAX_NAME_LENGTH = 200  # a longer text in a MATLAB cell is not a joint's name


def masked(path: Path, file: h5py.File, mask: str) -> list[str]:
    """The names of the demonstrations in one of robomimic's masks."""
    masks = list(file.get("mask", {}))
    if mask not in masks:
        raise DataError(f"{path}: has no mask {mask!r}. {suggestion(mask, masks)}")
    if file["mask"][mask].size > 10 * len(file.get("data", {})):
        raise DataError(f"{path}: mask/{mask} lists more demos than there are. Copy it again.")
    return list(map(text_of, file["mask"][mask][()]))


def stated(node: Any, attribute: str, key: str) -> str | None:
    """A text in an attribute that holds JSON."""
    with suppress(ValueError, LookupError, TypeError):
        text = orjson.loads(text_of(node.attrs[attribute]))[key]
        return text if isinstance(text, str) and text else None
    return None


def _with_rigid_objects(read: Callable[[], Raw], order: str) -> Raw:
    """Add the objects of Isaac Lab's scene state."""
    raw = read()
    for field in raw.fields:
        if field.keys[:2] == ("states", "rigid_object") and field.keys[3:] == ("root_pose",):
            raw.objects[field.keys[2]] = field.path, order
    return raw


def _isaac_step(setting: str) -> float | None:
    """The time step in Isaac Lab's `env_args`. It records once every `decimation` physics steps."""
    with suppress(ValueError, LookupError, TypeError, OverflowError):
        simulation = orjson.loads(setting)["sim_args"]
        return float(simulation["dt"]) * float(simulation["decimation"])
    return None


def _read(path: Path, name: str, transposed: bool) -> np.ndarray:
    with open_hdf5(path) as file:
        values = read_dataset(file[name], MAX_FILE_BYTES)
        return values.T if transposed else values


def _is_matlab_text(node: Any) -> bool:
    return text_of(node.attrs.get("MATLAB_class")) == "char"


class _Walk:
    """Lists a file's arrays, names and rates in a `Store`, following no link to another file."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self.file, self.store = path, file, Store(str(path))
        self.seen: set[Any] = set()
        self.matlab = file.userblock_size >= 512 and path.suffix.casefold() == ".mat"

    def _attributes(self, node: Any, keys: Keys) -> None:
        for key in node.attrs:
            if is_setting(key):
                value = np.asarray(node.attrs[key])
                if value.size == 1 and value.dtype.kind in "fiu":
                    self.store.add((*keys, key), (), value.copy)
            elif NAME_KEYS.fullmatch(key):
                names = [text_of(name) for name in np.ravel(node.attrs[key])]
                self.store.add_names((*keys, key), _NAME.findall(names[0]) if len(names) == 1 else names)
            elif key in TASK_KEYS:
                self.store.add_task((*keys, key), node.attrs[key])
            elif key == "env_args":
                self.store.add_task((*keys, "task"), self.store.task(keys) or stated(node, key, "env_name"))
                words = re.split(r"[\W_]+", stated(node, key, "env_name") or "")  # Isaac-Lift-Cube-Franka-v0
                self.store.robot = next(filter(None, map(known_name, words)), None)
                step = _isaac_step(text_of(node.attrs[key]))
                if step:
                    self.store.settings[(*keys, "dt")] = step

    def _cells(self, node: h5py.Dataset, keys: Keys) -> None:
        """MATLAB's cell arrays and struct arrays hold references to their items."""
        items = [self.file[reference] for reference in node[()].ravel() if reference]
        if items and all(_is_matlab_text(item) and item.size < _MAX_NAME_LENGTH for item in items):
            self.store.add_names(keys, ["".join(map(chr, item[()].ravel())) for item in items])
        else:
            for index, item in enumerate(items):
                self.visit(item, (*keys, str(index)))

    def visit(self, node: Any, keys: Keys) -> None:
        check_depth(str(self.path), len(keys))
        if len(self.seen) > MAX_FILES:
            raise DataError(f"{self.path}: has more than {MAX_FILES:,} arrays, the limit. Split it.")
        if node.id in self.seen or keys[:1] == ("#refs#",):  # a loop of links, or the items of MATLAB's cells
            return
        self.seen.add(node.id)
        self._attributes(node, keys)
        if isinstance(node, h5py.Group):
            for key in node:
                if isinstance(node.get(key, getlink=True), h5py.HardLink):
                    self.visit(node[key], (*keys, text_of(key)))
        elif not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        elif self.matlab and h5py.check_ref_dtype(node.dtype) and node.size <= MAX_COLUMNS:
            self._cells(node, keys)
        elif not (self.matlab and _is_matlab_text(node)):
            shape = node.shape[::-1] if self.matlab else node.shape
            self.store.add_typed(keys, shape, node.dtype, partial(_read, self.path, node.name, self.matlab))


def holds(path: Path, head: bytes) -> bool:
    return HDF5_MARK in (head[:4], head[512:516])  # MATLAB puts a header of 512 bytes first


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    with open_hdf5(path) as file:
        walk = _Walk(path, file)
        walk.visit(file["/"], ())
        if options.mask is not None:
            kept = {("data", demo) for demo in masked(path, file, options.mask)}
            walk.store.arrays = [array for array in walk.store.arrays if array.keys[:2] in kept]
        # Isaac Lab 3 moved w to the end, and marks such files with a format version.
        order = "wxyz" if text_of(file.attrs.get("format_version", 0)) == "0" else "xyzw"
    found = entries_of(walk.store, name, options)
    return [Entry(entry.name, partial(_with_rigid_objects, entry.read, order)) for entry in found]
