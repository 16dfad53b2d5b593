"""RoboTurk's recordings on real Sawyers. The layout is known only from other people's loaders, so it is validated."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from robofot.errors import DataError
from robofot.io.columns.raw import SKIP_ADVICE, Entry, Raw
from robofot.io.files import MAX_FILE_BYTES
from robofot.io.hdf5_files import HDF5_MARK, open_hdf5, read_array
from robofot.io.options import ReadOptions
from robofot.kinematics.robots import ARMS

_JOINTS = ("head_pan", *ARMS[2].joints, "torso_t0")
_COLUMNS = [prefix + joint for joint in _JOINTS for prefix in ("", "vel_", "effort_")]
_ARM_COLUMNS = range(3, 24, 3)
_GRASP_COLUMN, _TIME_COLUMN = 20, 21  # in user_control
_RATE = 20.0  # Hz, assumed if there are no usable timestamps
_MIN_STEP, _MAX_STEP = 0.005, 1  # seconds between usable timestamps
_MAX_ANGLE = 4.8  # rad; no Sawyer joint rotates farther


def holds(path: Path, head: bytes) -> bool:
    if not head.startswith(HDF5_MARK):
        return False
    try:
        with open_hdf5(path) as file:
            data = file.get("data")
            users = [node for node in data.values() if isinstance(node, h5py.Group)] if hasattr(data, "values") else []
            demos = (demo for user in users[:20] for demo in user.values() if isinstance(demo, h5py.Group))
            return any("robot_observation" in demo for demo in demos)
    except DataError:
        return False


def _raw(path: Path, key: str) -> Raw:
    place = f"{path}: data/{key}"
    with open_hdf5(path) as file:
        demo = file["data"][key]
        if "robot_observation/joint_states_arm" not in demo:
            raise DataError(f"{place}: has no robot_observation/joint_states_arm. {SKIP_ADVICE}")
        states = read_array(demo["robot_observation/joint_states_arm"], MAX_FILE_BYTES)
        control = demo.get("user_control/user_control")
        control = np.zeros(0) if control is None else read_array(control, MAX_FILE_BYTES)
    raw = Raw.of(place, states, columns=_COLUMNS, default=_ARM_COLUMNS, rate=_RATE, time_unit="s")
    if raw.width != len(_COLUMNS) or (np.abs(states[:, _ARM_COLUMNS]) > _MAX_ANGLE).any():
        raise DataError(
            f"{place}: joint_states_arm should have 27 columns with Sawyer's angles in 3, 6, ... 21, but it has "
            f"{raw.width}, or values there that are not angles. Export the angles as CSV and load that."
        )
    # The *_times data sets are reported to be wrongly scaled; the controller's timestamps are UTC seconds.
    if control.ndim == 2 and control.shape[-1] > _TIME_COLUMN and len(control) == len(states) > 1:
        time = control[:, _TIME_COLUMN]
        if _MIN_STEP < np.median(np.diff(time)) < _MAX_STEP:
            raw.time = time
        if np.isin(control[:, _GRASP_COLUMN], (0, 1)).all():
            raw.grippers = {"gripper": control[:, _GRASP_COLUMN].astype(float).copy}
    if not raw.grippers:
        raw.notes.append(("gripper", "user_control has no grasp of 0 or 1 for each sample, so there is no gripper."))
    return raw


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    with open_hdf5(path) as file:
        users = {user: node for user, node in file["data"].items() if isinstance(node, h5py.Group)}
        keys = [f"{user}/{demo}" for user, node in users.items() for demo in node]
    return [Entry(f"{name}/{key}".lstrip("/"), partial(_raw, path, key)) for key in keys]
