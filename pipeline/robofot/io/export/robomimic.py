"""The exports in robomimic's layout, each one HDF5 file. `actions_abs` are the next positions.

In `robomimic`, `actions` are those scaled to [−1, 1], which released programs rely on. No controller of robosuite takes
that, so `robosuite` has actions for the target's environment instead, and keeps the joints under its keys.
"""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from robofot._progress import progress
from robofot.data.batch import Batch
from robofot.data.grippers import arm_side, gripper_columns
from robofot.data.layout import Column
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, listing, notify
from robofot.io.actions import follow, with_gripper_commands
from robofot.io.export import BESIDE_ROBOMIMIC
from robofot.io.export.columns import ExportSet, describe, object_channels
from robofot.io.export.robosuite import Episodes, environment_names, episodes_of, with_sign
from robofot.io.hdf5_files import create_hdf5
from robofot.io.robosuite.environment import COLUMNS_ATTRIBUTE, NO_ENVIRONMENT, POSES_KEY, environment_of

_STOCK_KEYS = ("robot0_eef_pos", "robot0_eef_quat", "robot0_gripper_qpos", "object")  # of robomimic's default config
_VALID_EVERY = 10  # robomimic's own split keeps a tenth for validation


def write(path: Path, export: ExportSet) -> None:
    episodes, reason = episodes_of(Batch(trajectories=export.trajectories))
    _File(export, episodes, for_rollouts=False).write(path)
    actions = "The export robomimic has the next joint positions as its actions, scaled to [-1, 1]"
    if episodes:
        notify(
            f"{actions}, which no controller of robosuite takes. For rollouts, train on the export robosuite, "
            f"which the commands write beside it as {BESIDE_ROBOMIMIC}."
        )
    else:
        notify(f"{actions}. Set experiment.rollout.enabled to false, since {reason}.")


def write_for_robosuite(path: Path, export: ExportSet) -> None:
    episodes = require_episodes(Batch(trajectories=export.trajectories))
    _File(export, episodes, for_rollouts=True).write(path)
    recorded = re.search(r"(OSC|IK|JOINT)_[A-Z]+", str(episodes.environment.kwargs))
    notify(
        "The export robosuite has steps of the joints as its actions, and a JOINT_POSITION controller in place of "
        f"the target's{f' {recorded[0]}' if recorded else ''}. So do not mix the two files. Its rewards are zero."
    )


def require_episodes(batch: Batch) -> Episodes:
    episodes, reason = episodes_of(batch)
    if episodes is None:
        raise DataError(f"The export robosuite cannot be written, since {reason}. Choose the export robomimic.")
    return episodes


@dataclass(frozen=True, eq=False)
class _File:
    export: ExportSet
    episodes: Episodes | None
    for_rollouts: bool

    @cached_property
    def _columns(self) -> tuple[list[Column], list[Column]]:
        """Of the joints and of the grippers, in the order in which a reader meets them."""
        export = self.export
        if self.episodes and self.for_rollouts:
            by_key = sorted(self._environment_columns.items())
            joints = [column for key, columns in by_key if key.endswith("joint_pos") for column in columns]
            return joints, [column for _, columns in by_key for column in columns if column not in joints]
        is_gripper = export.gripper_mask
        # In the robot's convention, a gripper among the joints stays there, so that the file reads back unchanged.
        if export.layout.columns:
            is_gripper[gripper_columns([column.name for column in export.columns])] = True
        grippers = [column for column, chosen in zip(export.columns, is_gripper, strict=True) if chosen]
        return [column for column in export.columns if column not in grippers], grippers

    @cached_property
    def _environment_columns(self) -> dict[str, list[Column]]:
        if self.episodes is None:
            return {}
        by_name = {column.name: column for column in self.export.columns}
        names = {key: self.episodes.names(labels) for key, labels in self.episodes.columns.items()}
        return {key: [by_name[name] for name in listed] for key, listed in names.items()}

    def _state(self, trajectory: Trajectory) -> Array:
        joints, grippers = self._columns
        return self.export.values(trajectory, [*joints, *grippers])

    @cached_property
    def _scaling(self) -> dict[str, Array]:
        """From `actions` to `actions_abs`, unless those are of two kinds."""
        if self.for_rollouts:
            return {}
        states = (self._state(with_gripper_commands(item)) for item in self.export.trajectories)
        extremes = np.vstack([(state.min(axis=0), state.max(axis=0)) for state in states])
        low, high = extremes.min(axis=0), extremes.max(axis=0)
        return {"action_offset": (high + low) / 2, "action_scale": np.where(high > low, (high - low) / 2, 1)}

    def _env_args(self) -> dict[str, Any]:
        export, environment = self.export, environment_of(self.export.trajectories[0].layout)
        if len(environment_names(export.trajectories)) > 1:
            environment = None
        kwargs = dict(environment.kwargs or {}) if environment else {}
        kwargs["control_freq"] = self.episodes.rate if self.episodes else export.rate
        kwargs.pop("controller_configs", None)  # the target's does not fit our actions
        if self.episodes:
            kwargs["controller_configs"] = self.episodes.controller
        if environment and environment.robots:
            kwargs["robots"] = environment.robots
        elif export.robot:
            kwargs["robots"] = export.robot.split(" and ")
        version = {"env_version": environment.version} if environment and environment.version else {}
        return {
            "env_name": environment.name if environment else NO_ENVIRONMENT,
            **version,
            "type": 1,
            "env_kwargs": kwargs,
        }

    def _joint_observations(self, trajectory: Trajectory) -> dict[str, Array]:
        if self.episodes and self.for_rollouts:
            return self.episodes.joint_observations(trajectory)
        joints, grippers = self._columns
        positions = self.export.values(trajectory, joints)
        observed = {"robot0_joint_pos": positions, "robot0_joint_vel": np.gradient(positions, trajectory.time, axis=0)}
        if grippers:
            observed["robot0_gripper_qpos"] = self.export.values(trajectory, grippers)
        return observed

    def _in_base_frame(self, trajectory: Trajectory) -> dict[str, Array]:
        """The end effectors of robofot's own model of the robot, for want of the environment's."""
        rig, observed = self.export.rig, {}
        if rig is None:
            return {}
        for index, (link, chain) in enumerate(zip(rig.end_effectors, rig.chains, strict=True)):
            # The first motion's start leads, so that all motions get quaternions of one sign.
            joints = np.vstack([self.export.trajectories[0].positions[:1], trajectory.positions])
            positions, rotations = chain.forward(rig.driven(joints))
            poses = np.hstack([positions, Rotation.from_matrix(rotations).as_quat()])
            poses = with_sign(poses[1:], poses[0, 3:])
            prefix = "robot0" if len(rig.chains) == 1 else f"robot0_{arm_side(link) or index}"
            observed[f"{prefix}_eef_pos"], observed[f"{prefix}_eef_quat"] = poses[:, :3], poses[:, 3:]
        return observed

    def _write_scene(self, demo: h5py.Group, trajectory: Trajectory) -> dict[str, Array]:
        """Write the objects and the states, and return the observations of the objects and the end effectors."""
        episodes = self.episodes
        scene = episodes.scene(trajectory) if episodes else None
        if episodes and scene:
            observed = scene.end_effector_observations(episodes.environment.from_1_5)
        else:
            observed = self._in_base_frame(trajectory)
        if trajectory.objects:
            demo[POSES_KEY] = observed["object"] = np.hstack(list(trajectory.objects.values()))
            demo.attrs["object_names"] = json.dumps(list(trajectory.objects))
        if episodes and scene and episodes.object_sensor:
            observed["object"] = episodes.object_sensor(scene)
        if episodes and scene and episodes.has_states:
            demo["states"], demo.attrs["model_file"] = scene.states, episodes.environment.model
        return observed

    def _write_actions(self, demo: h5py.Group, trajectory: Trajectory) -> None:
        demo["actions_abs"] = targets = follow(self._state(with_gripper_commands(trajectory)), "position", 1)
        if self.episodes:
            demo["actions" if self.for_rollouts else "actions_delta"] = self.episodes.actions(trajectory)
        if not self.for_rollouts:
            demo["actions"] = ((targets - self._scaling["action_offset"]) / self._scaling["action_scale"]).clip(-1, 1)

    def _write_demo(self, demo: h5py.Group, trajectory: Trajectory) -> None:
        count, (joints, grippers) = len(trajectory.time), self._columns
        demo.attrs.update(self._scaling | {"num_samples": count, "simulated": trajectory.simulated})
        demo.attrs["robofot_name"] = trajectory.name
        demo.attrs["joint_names"] = json.dumps([column.label for column in joints])
        if grippers:
            demo.attrs["gripper_names"] = json.dumps([column.label for column in grippers])
        if trajectory.task:
            demo.attrs["ep_meta"] = json.dumps({"lang": trajectory.task})
        channels = enumerate(object_channels(trajectory.objects))
        places = {Column(name, name): f"{POSES_KEY}[{column}]" for column, name in channels}
        demo.attrs["robofot_description"] = json.dumps(describe(trajectory, places, self.export.layout).to_json())
        for key, values in (self._joint_observations(trajectory) | self._write_scene(demo, trajectory)).items():
            demo[f"obs/{key}"], demo[f"next_obs/{key}"] = values, follow(values, "position", 1)
        self._write_actions(demo, trajectory)
        demo["timestamps"], demo["rewards"] = trajectory.time, np.zeros(count)
        demo["dones"] = (np.arange(count) == count - 1).astype(int)

    def _notices(self, data: h5py.Group) -> list[str]:
        lines = self.episodes.notices() if self.episodes else []
        keys = [key for key in data["demo_0/obs"] if all(key in demo["obs"] for demo in data.values())]
        if self.export.rig and not (self.episodes and self.episodes.environment.model):
            lines.append(
                f"The end effector's observations are of {listing(self.export.rig.end_effectors)} in the robot's base "
                "frame, which is neither the objects' frame nor robosuite's world."
            )
        recorded = self.episodes.environment.observation_keys if self.episodes and self.for_rollouts else ()
        if omitted := [key for key in recorded if key not in keys]:
            lines.append(f"The target's {listing(omitted, 6)} cannot be computed for new motions, and are left out.")
        if missing := [key for key in _STOCK_KEYS if key not in keys]:
            lines.append(
                f"The export lacks {listing(missing)}, which robomimic reads by default. Set "
                f"observation.modalities.obs.low_dim to some of {listing(keys)}."
            )
        return lines

    def write(self, path: Path) -> None:
        trajectories = self.export.trajectories
        with create_hdf5(path) as new:
            file = new.file
            data = file.create_group("data")
            data.attrs.update(self._scaling | {"total": sum(len(trajectory.time) for trajectory in trajectories)})
            data.attrs["env_args"] = json.dumps(self._env_args())
            if self.episodes:
                labels = {key: [it.label for it in columns] for key, columns in self._environment_columns.items()}
                data.attrs[COLUMNS_ATTRIBUTE] = json.dumps(labels)
            names = np.array([f"demo_{index}" for index in range(len(trajectories))])
            for name, trajectory in new.each(
                zip(names, progress(trajectories, "Writing demos", len(names)), strict=True)
            ):
                self._write_demo(data.create_group(name), trajectory)
            if len(names) > 1:
                is_valid = np.arange(len(names)) % _VALID_EVERY == 1
                file["mask/train"], file["mask/valid"] = names[~is_valid].astype("S"), names[is_valid].astype("S")
            for line in self._notices(data):
                notify(line)
