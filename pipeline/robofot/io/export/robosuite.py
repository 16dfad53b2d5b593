"""New motions as episodes of the target's robosuite environment: its states, its observations and actions for it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grasps import GripperScale
from robofot.data.grippers import named_channels
from robofot.data.objects import common_objects, resample_poses
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import listing
from robofot.io.robosuite import control
from robofot.io.robosuite.arms import Arm, arms_of
from robofot.io.robosuite.environment import Environment, environment_of
from robofot.io.robosuite.mjcf import W_FIRST
from robofot.io.robosuite.observations import Scene, differing, object_sensor, recorded_scene

# robosuite turns a new object about z by 0 to 2π, so its quaternion starts with z ≥ 0. w decides if it is not turned.
_PLACED_QUATERNION = np.array([0, 0, 1, 0.02])


def with_sign(poses: Array, like: Array) -> Array:
    """(T, 7) poses whose quaternions change continuously, and start on the side of the quaternion `like`."""
    samples = np.arange(len(poses), dtype=float)
    continuous = resample_poses(poses, samples, samples)
    if continuous[0, 3:] @ like < 0:
        continuous[:, 3:] *= -1
    return continuous


def environment_names(trajectories: Sequence[Trajectory]) -> list[str]:
    layouts = {id(item.layout): item.layout for item in trajectories}.values()  # a set mostly shares one
    return list(dict.fromkeys(found.name for found in map(environment_of, layouts) if found))


def episodes_of(batch: Batch) -> "tuple[Episodes | None, str]":
    """The motions in their target's environment, or None and the reason."""
    environment = environment_of(batch.layout)
    if environment is None:
        return None, "the target is no robosuite set that names its environment"
    if len(names := environment_names(batch.trajectories)) > 1:
        return None, f"the motions are from several environments ({listing(names, 4)})"
    try:
        return Episodes(environment, batch), ""
    except ValueError as error:
        return None, f"{environment.name} cannot be commanded: {error}"


class Episodes:
    """Raises a `ValueError` that says why, if the motions cannot drive the environment's arms."""

    def __init__(self, environment: Environment, batch: Batch) -> None:
        self.environment, self.arms = environment, arms_of(environment)
        self.trajectories, self.rate = batch.trajectories, max(round(batch.rate), 1)
        first = self.trajectories[0]
        present = [*first.joints, *first.gripper_names]
        columns = batch.layout.columns if batch.layout else ()
        self._names = {column.label: column.name for column in columns if column.name in present}
        wanted = [label for arm in self.arms for label in (*arm.joints, *arm.fingers)]
        if missing := [label for label in wanted if label not in self._names]:
            raise ValueError(f"the motions lack {listing(missing, 3)}")
        if extra := [name for name in present if name not in self.names(wanted)]:
            raise ValueError(f"{listing(extra, 3)} belong to none of its arms")
        self._recorded = recorded_scene(environment, self.arms) if environment.model else None
        computed = self._recorded.end_effector_observations(environment.from_1_5) if self._recorded else {}
        self._differing = differing(environment, computed)

    def names(self, labels: Sequence[str]) -> list[str]:
        """The motions' names for the set's columns."""
        return [self._names[label] for label in labels]

    def _values(self, trajectory: Trajectory, labels: Sequence[str]) -> Array:
        channels = dict(zip(trajectory.joints, trajectory.positions.T, strict=True)) | named_channels(trajectory)
        return np.array([channels[name] for name in self.names(labels)]).reshape(len(labels), len(trajectory.time)).T

    @cached_property
    def columns(self) -> dict[str, list[str]]:
        """The labels under each of the environment's keys for joints and for fingers."""
        columns: dict[str, list[str]] = {}
        for arm in self.arms:
            columns.setdefault(f"{arm.robot}_joint_pos", []).extend(arm.joints)
            if arm.fingers:
                columns[f"{arm.prefix}_gripper_qpos"] = list(arm.fingers)
        return columns

    def joint_observations(self, trajectory: Trajectory) -> dict[str, Array]:
        observed = {}
        for key, labels in self.columns.items():
            observed[key] = values = self._values(trajectory, labels)
            observed[f"{key.removesuffix('pos')}vel"] = np.gradient(values, trajectory.time, axis=0)
            if key.endswith("joint_pos"):
                observed[f"{key}_cos"], observed[f"{key}_sin"] = np.cos(values), np.sin(values)
        return observed

    @cached_property
    def _untracked(self) -> list[str]:
        """What moves in the environment, and is not in every motion."""
        if self._recorded is None:
            return []
        known = {joint for arm in self.arms for joint in arm.in_model[: len(arm.joints) + len(arm.fingers)]}
        joints = [joint.name for joint in self._recorded.model.joints if joint.kind != "free" and joint not in known]
        tracked = common_objects(self.trajectories)
        return [name for name in self._recorded.objects if name not in tracked] + joints

    @property
    def has_states(self) -> bool:
        return self._recorded is not None and not self._untracked

    def scene(self, trajectory: Trajectory) -> Scene | None:
        """None without a model. What is not tracked stays where the set starts, and objects have no velocity."""
        if self._recorded is None:
            return None
        model, states = self._recorded.model, np.tile(self._recorded.states[0], (len(trajectory.time), 1))
        states[:, 0], states[:, model.first_velocity :] = trajectory.time - trajectory.time[0], 0
        for arm in self.arms:
            positions = self._values(trajectory, [*arm.joints, *arm.fingers])
            for joint, values in zip(arm.in_model, positions.T, strict=False):
                states[:, joint.column] = values
                states[:, model.first_velocity + joint.dof] = np.gradient(values, trajectory.time)
        for first, name in model.objects.items():
            if name in trajectory.objects:
                states[:, first : first + 7] = with_sign(trajectory.objects[name], _PLACED_QUATERNION)[:, W_FIRST]
        return Scene(model, self.arms, states)

    @cached_property
    def object_sensor(self) -> Callable[[Scene], Array] | None:
        if self._recorded is None or set(self._untracked) & set(self._recorded.objects):
            return None
        return object_sensor(self.environment, self.arms)

    def _fingers(self, trajectory: Trajectory, arm: Arm) -> Array:
        return control.settled(trajectory.time, self._values(trajectory, arm.fingers))

    @cached_property
    def _gripper_scales(self) -> list[GripperScale | None]:
        return [self._gripper_scale(arm) if arm.fingers else None for arm in self.arms]

    def _gripper_scale(self, arm: Arm) -> GripperScale | None:
        def alone(trajectory: Trajectory) -> Trajectory:
            stated = trajectory.gripper_open if len(self.arms) == 1 else None
            # The first of two sliding fingers moves up to open, in all of robosuite's grippers.
            end = stated or ("high" if len(arm.fingers) == 2 else None)
            positions, fingers = self._values(trajectory, arm.joints), self._fingers(trajectory, arm)
            return replace(
                trajectory, positions=positions, joints=(), gripper=fingers, gripper_names=(), gripper_open=end
            )

        return GripperScale.of(Batch(trajectories=tuple(map(alone, self.trajectories))))

    def _offsets(self, trajectory: Trajectory) -> list[Array]:
        return [control.goal_offsets(self._values(trajectory, arm.joints), self.rate) for arm in self.arms]

    @cached_property
    def _action_range(self) -> float:
        return control.action_range([np.hstack(self._offsets(trajectory)) for trajectory in self.trajectories])

    def actions(self, trajectory: Trajectory) -> Array:
        joints, grippers = [offsets / self._action_range for offsets in self._offsets(trajectory)], []
        for arm, scale in zip(self.arms, self._gripper_scales, strict=True):
            commands = np.full((len(trajectory.time), int(arm.has_gripper)), control.OPEN)
            if scale:
                commands[:, 0] = control.gripper_commands(trajectory.time, self._fingers(trajectory, arm), scale)
            grippers.append(commands)
        return control.in_action_order(self.arms, joints, grippers, self.environment.from_1_5)

    @property
    def controller(self) -> dict[str, Any]:
        return control.controller_config(self.arms, self._action_range, self.environment.from_1_5)

    def notices(self) -> list[str]:
        """What differs from the environment, or cannot be written."""
        name, lines = self.environment.name, []
        if self._recorded is None:
            lines.append(f"The target has no states with their model, so {name}'s own end effectors are not known.")
        elif self._untracked:
            lines.append(f"The motions do not track {listing(self._untracked, 4)}, so the export has no states.")
        if self._differing:
            lines.append(
                f"{listing(self._differing)}, as computed from the target's model, differ from what the target "
                "observed. Its rollouts may see other values than the export has."
            )
        if self.object_sensor is None:
            remedy = " robomimic's dataset_states_to_obs.py can compute it from the states." if self.has_states else ""
            lines.append(
                f"The export lacks {name}'s own obs/object, so do not roll out a policy that reads it.{remedy}"
            )
        scales = zip(self.arms, self._gripper_scales, strict=True)
        if still := [arm.prefix for arm, scale in scales if arm.has_gripper and scale is None]:
            lines.append(f"The gripper of {listing(still)} is not seen to move, so it is commanded to stay open.")
        return lines
