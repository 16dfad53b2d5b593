"""robomimic's HDF5. `actions_abs` are the next positions, and `actions` the same within [−1, 1]."""

import json
from pathlib import Path

import h5py
import numpy as np

from robofot.data.layout import gripper_columns
from robofot.io.actions import follow
from robofot.io.export.columns import Sheets


def write(path: Path, sheets: Sheets) -> None:
    labels, beside = np.array(sheets.labels), sheets.beside
    if sheets.layout.columns:  # in the robot's convention, a gripper among the joints stays there, to read back alike
        beside[gripper_columns([column.name for column in sheets.columns])] = True
    states = [sheets.values(curve) for curve in sheets.curves]
    states = [np.hstack([state[:, ~beside], state[:, beside]]) for state in states]
    low, high = np.min([x.min(axis=0) for x in states], axis=0), np.max([x.max(axis=0) for x in states], axis=0)
    scaling = {"action_offset": (high + low) / 2, "action_scale": np.where(high > low, (high - low) / 2, 1)}
    settings = {"control_freq": sheets.rate, **({"robots": [sheets.robot]} if sheets.robot else {})}
    count = np.count_nonzero(~beside)
    with h5py.File(path, "w") as file:
        data = file.create_group("data")
        data.attrs.update(scaling | {"total": sum(map(len, states))})
        data.attrs["env_args"] = json.dumps({"env_name": "robofot", "type": 1, "env_kwargs": settings})
        for index, (curve, state) in enumerate(zip(sheets.curves, states, strict=True)):
            demo = data.create_group(f"demo_{index}")
            demo.attrs.update(scaling | {"num_samples": len(state), "simulated": curve.simulated})
            demo.attrs["robofot_name"], demo.attrs["joint_names"] = curve.name, json.dumps(labels[~beside].tolist())
            observed = {
                "robot0_joint_pos": state[:, :count],
                "robot0_joint_vel": np.gradient(state[:, :count], curve.time, axis=0),
            }
            if beside.any():
                observed["robot0_gripper_qpos"] = state[:, count:]
                demo.attrs["gripper_names"] = json.dumps(labels[beside].tolist())
            for key, values in observed.items():
                demo[f"obs/{key}"], demo[f"next_obs/{key}"] = values, follow(values, "position", 1)
            demo["actions_abs"] = targets = follow(state, "position", 1)
            demo["actions"] = ((targets - scaling["action_offset"]) / scaling["action_scale"]).clip(-1, 1)
            demo["timestamps"], demo["rewards"] = curve.time, np.zeros(len(state))
            demo["dones"] = (np.arange(len(state)) == len(state) - 1).astype(int)
