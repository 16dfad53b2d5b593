"""robofot's own HDF5 files, which hold trajectories and fitted maps.

An archive has a kind, a format version, JSON metadata (its "facts"), plain arrays and a checksum. It is never a pickle.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import h5py
import numpy as np

from robofot.data.batch import Summary, reordered
from robofot.data.layout import Layout
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, PathLike
from robofot.io.budget import one_load
from robofot.io.hdf5_files import NewFile, append_checksum, check_dataset, create_hdf5, numeric, open_hdf5, read_array
from robofot.io.writing import atomic_file

FORMAT_VERSION = 3
_WRITE_BLOCK = 100  # trajectories that are concatenated for one write
_MIN_CHUNK_ROWS, _MAX_CHUNK_ROWS = 64, 8192
_READ_BLOCK = 32  # trajectories that `StoredTrajectories` reads at once
_MAX_SKIPPED = 8  # rows that a reader may pass over and still count as reading in order
_SUMMARY_BLOCK = 500  # trajectories whose timestamps are in memory at once


def check_version(path: PathLike, version: Any, newest: int = FORMAT_VERSION) -> int:
    if str(version) not in map(str, range(1, newest + 1)):
        raise DataError(
            f"{path}: has format version {version}, and this robofot reads up to {newest}. Upgrade robofot."
        )
    return int(version)


@contextmanager
def _new_archive(path: PathLike, kind: str) -> Iterator[NewFile]:
    with atomic_file(path, kind) as scratch:
        with create_hdf5(scratch) as new:
            new.file.attrs["robofot"] = kind
            new.file.attrs["format_version"] = FORMAT_VERSION
            yield new
        append_checksum(scratch)


def _set_facts(file: h5py.File, facts: Mapping[str, Any]) -> None:
    file.attrs["facts"] = json.dumps(facts, default=lambda value: value.tolist())


def write_archive(path: PathLike, kind: str, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an archive atomically."""
    with _new_archive(path, kind) as new:
        _set_facts(new.file, facts)
        for name, array in new.each(arrays.items()):
            new.file.create_dataset(name, data=array, fletcher32=np.size(array) > 1, track_times=False)


def _facts_of(path: PathLike, file: h5py.File, kind: str) -> dict[str, Any]:
    found = file.attrs.get("robofot")
    if found != kind:
        holds = f"holds robofot's {found}" if found else "was not written by robofot"
        raise DataError(f"{path}: {holds}; expected a file of robofot's {kind}. Check the path.")
    check_version(path, file.attrs["format_version"])
    return json.loads(file.attrs["facts"])


@contextmanager
def read_archive(path: PathLike, kind: str) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield the facts and the arrays. A key that the block finds missing is reported as damage to the file."""
    with open_hdf5(path) as file, one_load():
        yield _facts_of(path, file, kind), {name: read_array(file[name]) for name in file}


def _row_facts(trajectory: Trajectory) -> dict[str, Any]:
    return {
        "names": trajectory.name,
        "simulated": trajectory.simulated,
        "grippers": trajectory.gripper_names,
        "objects": list(trajectory.objects),
        "tasks": trajectory.task,
        "gripper_open": trajectory.gripper_open,
        "signals": {name: values.shape[1] for name, values in trajectory._signals.items()},
        "episodes": trajectory._episode,
    }


def _joined(block: Sequence[Trajectory]) -> dict[str, np.ndarray]:
    pieces = {
        "lengths": [np.array([len(item.time) for item in block])],
        "time": [item.time for item in block],
        "positions": [item.positions for item in block],
        "gripper": [np.zeros(0), *(item.gripper.ravel() for item in block if item.gripper is not None)],
        "objects": [np.zeros((0, 7)), *(poses for item in block for poses in item.objects.values())],
        "signals": [np.zeros(0), *(values.ravel() for item in block for values in item._signals.values())],
    }
    return {name: np.concatenate(parts) for name, parts in pieces.items()}


def _append(file: h5py.File, name: str, values: np.ndarray) -> None:
    if name not in file:
        chunk = (min(max(len(values), _MIN_CHUNK_ROWS), _MAX_CHUNK_ROWS), *values.shape[1:])
        shapes = {"shape": (0, *chunk[1:]), "maxshape": (None, *chunk[1:]), "chunks": chunk}
        file.create_dataset(name, dtype=values.dtype, fletcher32=True, track_times=False, **shapes)
    dataset = file[name]
    dataset.resize(len(dataset) + len(values), axis=0)
    dataset[len(dataset) - len(values) :] = values


def write_trajectories(path: PathLike, trajectories: Iterable[Trajectory]) -> None:
    """They are written as they come, so that a large set need never be in memory."""
    remaining, facts = iter(trajectories), dict[str, Any]()
    with _new_archive(path, "trajectories") as new:
        for given in new.each(iter(lambda: list(islice(remaining, _WRITE_BLOCK)), [])):
            layout = given[0].layout
            facts = facts or {"joints": given[0].joints, "layout": layout.to_json() if layout else None}
            block = [reordered(item, facts["joints"]) for item in given]
            for trajectory in block:
                for key, value in _row_facts(trajectory).items():
                    facts.setdefault(key, []).append(value)
            for name, values in _joined(block).items():
                _append(new.file, name, values)
        if not facts:
            raise DataError("The set to save holds no trajectories. Give at least one.")
        _set_facts(new.file, facts)


def stored(path: Path, trajectories: Iterable[Trajectory]) -> Sequence[Trajectory]:
    """The trajectories, kept in a file at `path` and not in memory. There is no file if there are none."""
    remaining = iter(trajectories)
    if (first := next(remaining, None)) is None:
        return ()
    write_trajectories(path, chain([first], remaining))
    return StoredTrajectories(path)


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

    def summaries(self, time: h5py.Dataset, rows: Iterable[int]) -> list[Summary]:
        durations: list[float] = []
        for first in range(0, self.count, _SUMMARY_BLOCK):
            starts = self.starts["time"][first : first + _SUMMARY_BLOCK + 1]
            block, starts = time[starts[0] : starts[-1]], starts - starts[0]
            durations += (block[starts[1:] - 1] - block[starts[:-1]]).tolist()
        names, simulated, grippers = (self._facts[key] for key in ("names", "simulated", "grippers"))
        lengths = np.diff(self.starts["time"]).tolist()
        return [Summary(names[row], lengths[row], durations[row], simulated[row], tuple(grippers[row])) for row in rows]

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


class StoredTrajectories(Sequence[Trajectory]):
    """The trajectories in one of robofot's files, or only its `rows`, read as they are needed."""

    def __init__(self, path: PathLike, rows: Sequence[int] | None = None) -> None:
        with open_hdf5(path) as file, one_load():
            facts = _facts_of(path, file, "trajectories")
            for name in file:
                check_dataset(numeric(file[name]))
            self._index = index = _Index(facts, file["lengths"][()])
            sizes = {key: len(file[key]) if key in file else 0 for key in index.starts}
            if len(facts["names"]) != index.count or any(sizes[key] != index.starts[key][-1] for key in sizes):
                raise ValueError("its lengths do not match its arrays")
        self._path = path
        self._rows = range(index.count) if rows is None else rows
        self._block: dict[int, Trajectory] = {}
        self.names: list[str] = [facts["names"][row] for row in self._rows]

    def __len__(self) -> int:
        return len(self._rows)

    @cached_property
    def summaries(self) -> list[Summary]:
        with open_hdf5(self._path) as file:
            return self._index.summaries(file["time"], self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[one] for one in range(len(self))[index]]
        row = int(self._rows[index])
        if row not in self._block:
            is_in_order = 0 < row - max(self._block, default=row) <= _MAX_SKIPPED + 1
            end = min(row + (_READ_BLOCK if is_in_order else 1), self._index.count)
            # The file is not held open, since forked workers would share its handle.
            with open_hdf5(self._path) as file:
                self._block = dict(enumerate(self._index.read(file, row, end), row))
        return self._block[row]


def read_trajectories(path: PathLike) -> list[Trajectory]:
    return list(StoredTrajectories(path))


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
        keys = _stored_names(value)
        return {key: to_parts(getattr(value, field), f"{name}.{key}", arrays) for field, key in keys.items()}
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
