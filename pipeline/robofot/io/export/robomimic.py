"""The robomimic export: one HDF5 file. `actions_abs` are the next positions, and `actions` those scaled to [−1, 1]."""

import json
from pathlib import Path

import h5py
import numpy as np

from robofot.data.grippers import gripper_columns
from robofot.data.layout import Column
from robofot.io.actions import follow
from robofot.io.export.columns import ExportSet, describe, object_channels


def write(path: Path, export: ExportSet) -> None:
    labels, is_gripper = np.array(export.labels), export.gripper_mask
    # In the robot's convention, a gripper among the joints stays there, so that the file reads back unchanged.
    if export.layout.columns:
        is_gripper[gripper_columns([column.name for column in export.columns])] = True
    states = [export.values(trajectory) for trajectory in export.trajectories]
    states = [np.hstack([state[:, ~is_gripper], state[:, is_gripper]]) for state in states]
    low = np.min([state.min(axis=0) for state in states], axis=0)
    high = np.max([state.max(axis=0) for state in states], axis=0)
    scaling = {"action_offset": (high + low) / 2, "action_scale": np.where(high > low, (high - low) / 2, 1)}
    settings: dict[str, object] = {"control_freq": export.rate}
    if export.robot:
        settings["robots"] = [export.robot]
    n_joints = np.count_nonzero(~is_gripper)
    with h5py.File(path, "w") as file:
        data = file.create_group("data")
        data.attrs.update(scaling | {"total": sum(map(len, states))})
        data.attrs["env_args"] = json.dumps({"env_name": "robofot", "type": 1, "env_kwargs": settings})
        for index, (trajectory, state) in enumerate(zip(export.trajectories, states, strict=True)):
            demo = data.create_group(f"demo_{index}")
            demo.attrs.update(scaling | {"num_samples": len(state), "simulated": trajectory.simulated})
            demo.attrs["robofot_name"] = trajectory.name
            demo.attrs["joint_names"] = json.dumps(labels[~is_gripper].tolist())
            observed = {
                "robot0_joint_pos": state[:, :n_joints],
                "robot0_joint_vel": np.gradient(state[:, :n_joints], trajectory.time, axis=0),
            }
            if is_gripper.any():
                observed["robot0_gripper_qpos"] = state[:, n_joints:]
                demo.attrs["gripper_names"] = json.dumps(labels[is_gripper].tolist())
            if trajectory.objects:
                observed["object"] = np.hstack(list(trajectory.objects.values()))
                demo.attrs["object_names"] = json.dumps(list(trajectory.objects))
            if trajectory.task:
                demo.attrs["ep_meta"] = json.dumps({"lang": trajectory.task})
            channels = enumerate(object_channels(trajectory.objects))
            places = {Column(name, name): f"obs/object[{column}]" for column, name in channels}
            demo.attrs["robofot_description"] = json.dumps(describe(trajectory, places).to_json())
            for key, values in observed.items():
                demo[f"obs/{key}"], demo[f"next_obs/{key}"] = values, follow(values, "position", 1)
            demo["actions_abs"] = targets = follow(state, "position", 1)
            demo["actions"] = ((targets - scaling["action_offset"]) / scaling["action_scale"]).clip(-1, 1)
            demo["timestamps"], demo["rewards"] = trajectory.time, np.zeros(len(state))
            demo["dones"] = (np.arange(len(state)) == len(state) - 1).astype(int)
