"""robomimic-style HDF5. Each action is the next joint position."""

import json
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from robofot.curves.batch import as_batch
from robofot.curves.trajectory import Array, Trajectory


def next_positions(curve: Trajectory) -> Array:
    return np.vstack([curve.positions[1:], curve.positions[-1:]])


def write(path: Path, curves: Sequence[Trajectory]) -> None:
    rate = as_batch(curves, "set to save").rate
    with h5py.File(path, "w") as file:
        data = file.create_group("data")
        data.attrs["total"] = sum(len(curve.time) for curve in curves)
        data.attrs["env_args"] = json.dumps({"env_name": "robofot", "type": 1, "env_kwargs": {"control_freq": rate}})
        for index, curve in enumerate(curves):
            demo, count = data.create_group(f"demo_{index}"), len(curve.time)
            demo.attrs["num_samples"], demo.attrs["simulated"] = count, curve.simulated
            demo.attrs["robofot_name"], demo.attrs["joint_names"] = curve.name, json.dumps(curve.joints)
            demo["obs/robot0_joint_pos"] = curve.positions
            demo["obs/robot0_joint_vel"] = np.gradient(curve.positions, curve.time, axis=0)
            demo["actions"] = demo["next_obs/robot0_joint_pos"] = next_positions(curve)
            demo["timestamps"], demo["rewards"] = curve.time, np.zeros(count)
            demo["dones"] = (np.arange(count) == count - 1).astype(int)
