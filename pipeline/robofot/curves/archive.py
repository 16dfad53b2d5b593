"""robofot's own HDF5 files: a kind, a format version, JSON facts and plain arrays."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from robofot._files import PathLike, atomic_file
from robofot.curves.batch import as_batch
from robofot.curves.layout import Layout
from robofot.curves.trajectory import Trajectory
from robofot.errors import DataError, RobofotError

FORMAT_VERSION = 2
HDF5_MARK = b"\x89HDF"
MAX_ARRAY_BYTES = 8 * 2**30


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


def write_archive(path: PathLike, kind: str, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    with atomic_file(path, kind) as scratch, h5py.File(scratch, "w") as file:
        file.attrs["robofot"] = kind
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["facts"] = json.dumps(facts, default=lambda value: value.tolist())
        for name, array in arrays.items():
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
        "time": np.concatenate([curve.time for curve in curves]),
        "positions": np.concatenate([curve.positions for curve in curves]),
        "gripper": np.concatenate([[], *(curve.gripper.ravel() for curve in curves if curve.gripper is not None)]),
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
