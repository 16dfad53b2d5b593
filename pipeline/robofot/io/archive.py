"""robofot's own HDF5 files: a kind, a format version, JSON facts and plain arrays.

Nested dataclasses of arrays, as the facts and flat arrays of an archive.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import h5py
import numpy as np

from robofot.data.batch import as_batch
from robofot.data.layout import Layout
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, PathLike, RobofotError
from robofot.io.writing import atomic_file

FORMAT_VERSION = 2
HDF5_MARK = b"\x89HDF"
MAX_ARRAY_BYTES = 8 * 2**30
_AT_ONCE, _READ_AHEAD = 100, 16  # trajectories


@contextmanager
def open_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """Open for reading; damage found at any point of the block becomes one message."""
    if not Path(path).is_file():
        raise DataError(f"{path}: no such file. Check the path.")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except RobofotError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise DataError(
            f"{path}: this HDF5 file is truncated, damaged or not HDF5 ({error}). Copy or download it again."
        ) from error


def read_array(dataset: Any, most_bytes: int = MAX_ARRAY_BYTES) -> np.ndarray:
    """Read a numeric data set, refusing by its declared size before allocating."""
    place = f"{dataset.file.filename}: {dataset.name}"
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiub":
        raise DataError(f"{place} is not an array of numbers. Check that the file is what its name says.")
    if dataset.external or dataset.is_virtual:
        raise DataError(f"{place} keeps its values in other files. Repack it as one file, with h5repack.")
    if dataset.size * 8 > most_bytes:
        raise DataError(
            f"{place} declares the shape {dataset.shape}, past the limit of {most_bytes / 2**30:g} GiB. Split the file."
        )
    return dataset[()]


def check_version(path: PathLike, version: Any, newest: int = FORMAT_VERSION) -> int:
    if str(version) not in map(str, range(1, newest + 1)):
        raise DataError(
            f"{path}: has format version {version}, and this robofot reads up to {newest}. Upgrade robofot."
        )
    return int(version)


def _write_joined(file: h5py.File, name: str, pieces: list[np.ndarray]) -> None:
    shape, done = (sum(map(len, pieces)), *pieces[0].shape[1:]), 0
    dataset = file.create_dataset(name, shape, float, fletcher32=np.prod(shape) > 1, track_times=False)
    for first in range(0, len(pieces), _AT_ONCE):
        block = np.concatenate(pieces[first : first + _AT_ONCE])
        dataset[done : done + len(block)] = block
        done += len(block)


def write_archive(path: PathLike, kind: str, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """A list among the `arrays` is stored as its concatenation, which is never made in memory."""
    with atomic_file(path, kind) as scratch, h5py.File(scratch, "w") as file:
        file.attrs["robofot"] = kind
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["facts"] = json.dumps(facts, default=lambda value: value.tolist())
        for name, array in arrays.items():
            if isinstance(array, list):
                _write_joined(file, name, array)
            else:
                file.create_dataset(name, data=array, fletcher32=np.size(array) > 1, track_times=False)


@contextmanager
def read_archive(path: PathLike, kind: str) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield the facts and the arrays; a part that the block finds missing is reported as damage."""
    with open_hdf5(path) as file:
        if (found := file.attrs.get("robofot")) != kind:
            holds = f"holds robofot's {found}" if found else "was not written by robofot"
            raise DataError(f"{path}: {holds}; expected a file of robofot's {kind}. Check the path.")
        check_version(path, file.attrs["format_version"])
        yield json.loads(file.attrs["facts"]), {name: read_array(file[name]) for name in file}


def write_trajectories(path: PathLike, trajectories: Sequence[Trajectory]) -> None:
    curves = as_batch(trajectories, "set to save").trajectories
    facts = {
        "joints": curves[0].joints,
        "names": [curve.name for curve in curves],
        "simulated": [curve.simulated for curve in curves],
        "grippers": [curve.gripper_names for curve in curves],
        "layout": curves[0].layout and curves[0].layout.to_json(),
    }
    arrays = {
        "lengths": np.array([len(curve.time) for curve in curves]),
        "time": [curve.time for curve in curves],
        "positions": [curve.positions for curve in curves],
        "gripper": [np.zeros(0) if curve.gripper is None else curve.gripper.ravel() for curve in curves],
    }
    write_archive(path, "trajectories", facts, arrays)


def read_trajectories(path: PathLike) -> list[Trajectory]:
    with read_archive(path, "trajectories") as (facts, arrays):
        cuts = np.cumsum(arrays["lengths"])[:-1]
        channels = facts.get("grippers", [()] * len(facts["names"]))  # version 1 has neither these nor a layout
        ends = np.cumsum(arrays["lengths"] * [len(names) for names in channels])
        parts = (
            *(facts[key] for key in ("names", "simulated")),
            *(np.split(arrays[key], cuts) for key in ("time", "positions")),
            np.split(arrays.get("gripper", np.zeros(0)), ends[:-1]),
            channels,
        )
        joints, layout = facts["joints"], Layout.from_json(facts.get("layout"))
        return [
            Trajectory(name, time, positions, joints, simulated, gripper.reshape(len(time), len(names)), names, layout)
            for name, simulated, time, positions, gripper, names in zip(*parts, strict=True)
        ]


class StoredTrajectories(Sequence[Trajectory]):
    """Those in a file that robofot has just written, or its `rows`. Each is read when it is asked for, so a large set
    need not be in memory beside what is made of it."""

    def __init__(self, path: Path, rows: Sequence[int] | None = None) -> None:
        with open_hdf5(path) as file:
            self._path, self._facts, lengths = path, json.loads(file.attrs["facts"]), file["lengths"][()]
        self._channels = self._facts.get("grippers", [()] * len(lengths))
        self._samples = np.r_[0, np.cumsum(lengths)]
        self._grips = np.r_[0, np.cumsum(lengths * [len(names) for names in self._channels])]
        self._rows = range(len(lengths)) if rows is None else rows
        self._layout = Layout.from_json(self._facts.get("layout"))
        self._block: dict[int, Trajectory] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[one] for one in range(len(self))[index]]
        if (row := int(self._rows[index])) not in self._block:
            self._block = self._read(row, min(row + _READ_AHEAD, len(self._channels)))
        return self._block[row]

    def _read(self, first: int, end: int) -> dict[int, Trajectory]:
        samples, grips, facts = self._samples[first : end + 1], self._grips[first : end + 1], self._facts
        # The file is not held open, since forked workers would share its handle.
        with open_hdf5(self._path) as file:
            time, positions = (file[key][samples[0] : samples[-1]] for key in ("time", "positions"))
            gripper = file["gripper"][grips[0] : grips[-1]] if grips[-1] > grips[0] else np.zeros(0)
        parts = (
            np.split(it, cuts[1:-1] - cuts[0]) for it, cuts in ((time, samples), (positions, samples), (gripper, grips))
        )
        return {
            row: Trajectory(
                facts["names"][row],
                own_time.copy(),
                own_positions.copy(),
                facts["joints"],
                facts["simulated"][row],
                own_gripper.reshape(len(own_time), -1).copy(),
                self._channels[row],
                self._layout,
            )
            for row, own_time, own_positions, own_gripper in zip(range(first, end), *parts, strict=True)
        }


def _stored_names(kind: Any) -> dict[str, str]:
    """Each field's key in a file. A dataclass lists in `STORED_AS` those that differ from the field's name."""
    renamed = getattr(kind, "STORED_AS", {})
    return {field.name: renamed.get(field.name, field.name) for field in fields(kind)}


def to_parts(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """The facts of `value`. Its arrays are added to `arrays`, under dotted names."""
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name}
    if is_dataclass(value):
        stored = _stored_names(value)
        return {key: to_parts(getattr(value, own), f"{name}.{key}", arrays) for own, key in stored.items()}
    if isinstance(value, tuple):
        return [to_parts(item, f"{name}.{index}", arrays) for index, item in enumerate(value)]
    return value


def from_parts(kind: Any, facts: Any, arrays: Mapping[str, Array]) -> Any:
    """A value of type `kind`. The types come from the code alone, so a file cannot choose what is built."""
    if facts is None:
        return None
    if isinstance(kind, UnionType):
        kind = get_args(kind)[0]
    if get_origin(kind) is tuple:
        return tuple(from_parts(get_args(kind)[0], item, arrays) for item in facts)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        own = {key: name for name, key in _stored_names(kind).items()}
        return kind(**{own[key]: from_parts(hints[own[key]], item, arrays) for key, item in facts.items()})
    return arrays[facts["array"]] if isinstance(facts, dict) else facts
