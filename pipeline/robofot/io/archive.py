"""robofot's own HDF5 files, which hold trajectories and fitted maps.

An archive has a kind, a format version, JSON metadata (its "facts") and plain arrays. It is never a pickle.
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

FORMAT_VERSION = 3
HDF5_MARK = b"\x89HDF"
_MAX_ARRAY_BYTES = 8 * 2**30
_WRITE_BLOCK = 100  # trajectories that are concatenated for one write
_READ_BLOCK = 16  # trajectories that `StoredTrajectories` reads at once


@contextmanager
def open_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """Open a file for reading. Any sign of damage within the block is raised as a `DataError`."""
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


def read_array(dataset: Any, max_bytes: int = _MAX_ARRAY_BYTES) -> np.ndarray:
    """Read a numeric data set, checking its declared size before memory is allocated."""
    place = f"{dataset.file.filename}: {dataset.name}"
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiub":
        raise DataError(f"{place} is not an array of numbers. Check that the file is what its name says.")
    if dataset.external or dataset.is_virtual:
        raise DataError(f"{place} keeps its values in other files. Repack it as one file, with h5repack.")
    if dataset.size * 8 > max_bytes:
        raise DataError(
            f"{place} declares the shape {dataset.shape}, past the limit of {max_bytes / 2**30:g} GiB. Split the file."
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
    for first in range(0, len(pieces), _WRITE_BLOCK):
        block = np.concatenate(pieces[first : first + _WRITE_BLOCK])
        dataset[done : done + len(block)] = block
        done += len(block)


def write_archive(path: PathLike, kind: str, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an archive atomically. A list among the `arrays` is stored concatenated, without a full copy in memory."""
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
    """Yield the facts and the arrays. A key that the block finds missing is reported as damage to the file."""
    with open_hdf5(path) as file:
        found = file.attrs.get("robofot")
        if found != kind:
            holds = f"holds robofot's {found}" if found else "was not written by robofot"
            raise DataError(f"{path}: {holds}; expected a file of robofot's {kind}. Check the path.")
        check_version(path, file.attrs["format_version"])
        yield json.loads(file.attrs["facts"]), {name: read_array(file[name]) for name in file}


def write_trajectories(path: PathLike, trajectories: Sequence[Trajectory]) -> None:
    trajectories = as_batch(trajectories, "set to save").trajectories
    facts = {
        "joints": trajectories[0].joints,
        "names": [trajectory.name for trajectory in trajectories],
        "simulated": [trajectory.simulated for trajectory in trajectories],
        "grippers": [trajectory.gripper_names for trajectory in trajectories],
        "objects": [list(trajectory.objects) for trajectory in trajectories],
        "tasks": [trajectory.task for trajectory in trajectories],
        "gripper_open": [trajectory.gripper_open for trajectory in trajectories],
        "signals": [{name: values.shape[1] for name, values in it._signals.items()} for it in trajectories],
        "episodes": [trajectory._episode for trajectory in trajectories],
        "layout": trajectories[0].layout.to_json() if trajectories[0].layout else None,
    }
    arrays = {
        "lengths": np.array([len(trajectory.time) for trajectory in trajectories]),
        "time": [trajectory.time for trajectory in trajectories],
        "positions": [trajectory.positions for trajectory in trajectories],
        "gripper": [
            np.zeros(0) if trajectory.gripper is None else trajectory.gripper.ravel() for trajectory in trajectories
        ],
        "objects": [np.zeros((0, 7)), *(poses for item in trajectories for poses in item.objects.values())],
        "signals": [np.zeros(0), *(values.ravel() for item in trajectories for values in item._signals.values())],
    }
    write_archive(path, "trajectories", facts, arrays)


class _Index:
    """Where each trajectory lies in a file's concatenated arrays."""

    def __init__(self, facts: Mapping[str, Any], lengths: np.ndarray) -> None:
        self.count = len(lengths)
        # Version 1 has no grippers and no layout. All the others came with version 3.
        absent: dict[str, Any] = {"grippers": (), "objects": (), "signals": {}}
        absent |= dict.fromkeys(("tasks", "gripper_open", "episodes"))
        self._facts: dict[str, Any] = {key: [value] * self.count for key, value in absent.items()} | dict(facts)
        self._layout = Layout.from_json(facts.get("layout"))
        sizes = {"time": lengths, "positions": lengths}
        sizes["gripper"] = lengths * [len(names) for names in self._facts["grippers"]]
        sizes["objects"] = lengths * [len(names) for names in self._facts["objects"]]
        sizes["signals"] = lengths * [sum(widths.values()) for widths in self._facts["signals"]]
        self.starts = {key: np.r_[0, np.cumsum(size)] for key, size in sizes.items()}

    def read(self, arrays: Mapping[str, Any], first: int, end: int) -> list[Trajectory]:
        """The trajectories from `first` up to `end`, with one read of each array."""
        pieces = {}
        for key, all_starts in self.starts.items():
            starts = all_starts[first : end + 1]
            block = arrays[key][starts[0] : starts[-1]] if starts[-1] > starts[0] else np.zeros(0)
            pieces[key] = np.split(block, starts[1:-1] - starts[0])
        return [self._trajectory(row, *(pieces[key][row - first] for key in pieces)) for row in range(first, end)]

    def _trajectory(
        self, row: int, time: Array, positions: Array, gripper: Array, poses: Array, signals: Array
    ) -> Trajectory:
        facts = self._facts
        channels, objects, widths, episode = (facts[key][row] for key in ("grippers", "objects", "signals", "episodes"))
        parts = np.split(signals, len(time) * np.cumsum(list(widths.values()), dtype=int))
        return Trajectory(
            facts["names"][row],
            time,
            positions,
            facts["joints"],
            facts["simulated"][row],
            gripper.reshape(len(time), len(channels)),
            channels,
            self._layout,
            objects=dict(zip(objects, poses.reshape(len(objects), len(time), 7), strict=True)),
            task=facts["tasks"][row],
            gripper_open=facts["gripper_open"][row],
            _signals={name: part.reshape(len(time), -1) for name, part in zip(widths, parts, strict=False)},
            _episode=episode and (str(episode[0]), int(episode[1])),
        )


def read_trajectories(path: PathLike) -> list[Trajectory]:
    with read_archive(path, "trajectories") as (facts, arrays):
        index = _Index(facts, arrays["lengths"])
        if len(facts["names"]) != index.count or len(arrays["time"]) != index.starts["time"][-1]:
            raise ValueError("its lengths do not match its arrays")
        return index.read(arrays, 0, index.count)


class StoredTrajectories(Sequence[Trajectory]):
    """The trajectories in a file that robofot has just written, or only its `rows`, read lazily.

    This keeps a large set out of memory while its exports are made.
    """

    def __init__(self, path: Path, rows: Sequence[int] | None = None) -> None:
        with open_hdf5(path) as file:
            self._index = _Index(json.loads(file.attrs["facts"]), file["lengths"][()])
        self._path = path
        self._rows = range(self._index.count) if rows is None else rows
        self._block: dict[int, Trajectory] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[one] for one in range(len(self))[index]]
        row = int(self._rows[index])
        if row not in self._block:
            end = min(row + _READ_BLOCK, self._index.count)
            # The file is not held open, since forked workers would share its handle.
            with open_hdf5(self._path) as file:
                self._block = dict(enumerate(self._index.read(file, row, end), row))
        return self._block[row]


def _stored_names(kind: Any) -> dict[str, str]:
    """Each field's key in a file. A dataclass lists in `STORED_AS` those that differ from the field's name."""
    renamed = getattr(kind, "STORED_AS", {})
    return {field.name: renamed.get(field.name, field.name) for field in fields(kind)}


def to_parts(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """Convert nested dataclasses and tuples to JSON facts. Their arrays are added to `arrays`, under dotted names."""
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name}
    if is_dataclass(value):
        stored = _stored_names(value)
        return {key: to_parts(getattr(value, field), f"{name}.{key}", arrays) for field, key in stored.items()}
    if isinstance(value, tuple):
        return [to_parts(item, f"{name}.{index}", arrays) for index, item in enumerate(value)]
    return value


def from_parts(kind: Any, facts: Any, arrays: Mapping[str, Array]) -> Any:
    """The inverse of `to_parts`. The types come from the code alone, so a file cannot choose what is built."""
    if facts is None:
        return None
    if isinstance(kind, UnionType):
        kind = get_args(kind)[0]
    if get_origin(kind) is tuple:
        return tuple(from_parts(get_args(kind)[0], item, arrays) for item in facts)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        field_of = {key: name for name, key in _stored_names(kind).items()}
        return kind(**{field_of[key]: from_parts(hints[field_of[key]], item, arrays) for key, item in facts.items()})
    return arrays[facts["array"]] if isinstance(facts, dict) else facts
