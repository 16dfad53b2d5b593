"""robofot's own trajectory files."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from robofot.data.layout import Column
from robofot.errors import DataError
from robofot.io.archive import StoredTrajectories
from robofot.io.columns.raw import Entry, Raw
from robofot.io.hdf5_files import HDF5_MARK, open_hdf5
from robofot.io.options import ReadOptions


def _kind(path: Path, head: bytes) -> str | None:
    if not head.startswith(HDF5_MARK):
        return None
    try:
        with open_hdf5(path) as file:
            return str(file.attrs["robofot"]) if "robofot" in file.attrs else None
    except DataError:
        return None


def holds(path: Path, head: bytes) -> bool:
    return _kind(path, head) == "trajectories"


def holds_another_kind(path: Path, head: bytes) -> bool:
    """Whether robofot wrote the file, but not with trajectories in it: a map, for example."""
    return _kind(path, head) not in (None, "trajectories")


def _raw(path: Path, trajectories: StoredTrajectories, row: int) -> Raw:
    trajectory = trajectories[row]
    joints = trajectory.joints
    raw = Raw.of(f"{path}: {trajectory.name}", trajectory.positions, columns=joints, default=range(len(joints)))
    raw.time, raw.time_unit, raw.simulated = trajectory.time, "s", trajectory.simulated
    if trajectory.gripper is not None:
        raw.grippers = dict(
            zip(trajectory.gripper_names, (channel.copy for channel in trajectory.gripper.T), strict=True)
        )
    for name, poses in trajectory.objects.items():
        raw.add_object(name, len(poses), poses.copy)
    raw.task, raw.gripper_open, raw.by_robofot = trajectory.task, trajectory.gripper_open, True
    raw.signals = {name: values.copy for name, values in trajectory._signals.items()}
    raw.layout, raw.episode = trajectory.layout or raw.layout, trajectory._episode
    if trajectory.objects and not raw.layout.columns:  # made in Python, so its objects were given and not detected
        raw.layout = replace(raw.layout, columns=tuple(Column(name, name) for name in (*joints, *raw.grippers)))
    return raw


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    trajectories = StoredTrajectories(path)
    return [
        Entry(f"{name}/{own}".lstrip("/"), partial(_raw, path, trajectories, row))
        for row, own in enumerate(trajectories.names)
    ]
