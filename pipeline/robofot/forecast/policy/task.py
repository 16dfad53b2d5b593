"""What a policy reads from its motions before training: the tools, the objects, the progress and the limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grasps import GripperScale
from robofot.data.grippers import all_channels, arm_columns, gripper_columns, is_stepped
from robofot.data.objects import resample_poses
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.errors import notify
from robofot.forecast.policy.controller import Limits
from robofot.forecast.policy.examples import RELEASED, ROWS_PER_STEP, UNTOUCHED, Motions
from robofot.forecast.policy.features import Scene, Tool, homogeneous, rotation_terms
from robofot.io.actions import with_gripper_commands
from robofot.kinematics.rigs import Rig
from robofot.retarget.cell.events import NO_OBJECT
from robofot.retarget.cell.learning import learn_cell
from robofot.retarget.cell.observation import Cell, TrackedObject
from robofot.retarget.end_effector import EndEffectors, about_z, nearest_rotations

_USUAL_SIZE, _MIN_SIZE = 0.2, 0.03  # m: the spread of a tool's positions, where no robot is known, and at least
_RANGE_MARGIN = 0.25  # of the widest range that a joint covers, by which commands may pass what was seen
_GRASP_WAIT = 0.5  # s
_MIN_GRIP = 0.1  # of a gripper's travel, by which its command passes its state
_SPEED_MARGIN = 1.5  # times the fastest joint's top speed in the motions, which no command passes


def samples_of(motion: Trajectory) -> Array:
    """The joints and the gripper's channels, (T, columns)."""
    return motion.positions if motion.gripper is None else np.hstack([motion.positions, motion.gripper])


def joint_mask(motion: Trajectory) -> Array:
    """(columns,): 1 for an arm's joint, and 0 for a gripper's channel."""
    return np.isin(np.arange(samples_of(motion).shape[1]), arm_columns(motion.joints)) * 1.0


def waiting_for_grasps(motions: Batch) -> Batch:
    """Where the gripper's command is known to go beyond its state, the arm waits at each grasp until it has closed.

    Such a gripper holds only near the end of its stroke, and a policy's strokes are slower than those it learnt from.
    """
    first, gripper = motions.trajectories[0], GripperScale.of(motions)
    if (
        gripper is None
        or np.abs(all_channels(with_gripper_commands(first)) - all_channels(first)).max()
        < _MIN_GRIP * np.abs(gripper.travel).max()
    ):
        return motions
    return Batch(trajectories=tuple(_waiting(motion, gripper) for motion in motions.trajectories))


def _waiting(motion: Trajectory, gripper: GripperScale) -> Trajectory:
    grasps = np.array([hold.grasp for hold in gripper.holds(motion) if hold.grasp is not None])
    step = motion.duration / (len(motion.time) - 1)
    time = motion.time[0] + np.arange(0, motion.duration + len(grasps) * _GRASP_WAIT + step / 2, step)

    def stopping_at(moments: Array) -> Trajectory:
        starts = moments + _GRASP_WAIT * np.arange(len(moments))
        return motion._resampled(time - (time[:, None] - starts).clip(0, _GRASP_WAIT).sum(axis=1), time)

    arm, fingers, inline = stopping_at(grasps), stopping_at(grasps + _GRASP_WAIT), gripper_columns(motion.joints)
    arm.positions[:, inline] = fingers.positions[:, inline]
    return replace(arm, gripper=fingers.gripper)


@dataclass(frozen=True, eq=False)
class Task:
    """`cell` is None if no robot is known."""

    motions: Batch
    objects: tuple[TrackedObject, ...]
    cell: Cell | None
    grasps_as_objects: bool

    @classmethod
    def of(cls, motions: Batch, names: Sequence[str], end_effectors: EndEffectors | None, untracked: bool) -> "Task":
        """With `untracked`, the objects are grasps, as from `with_grasps`."""
        objects = tuple(TrackedObject.of(name, motions.thinned(60).trajectories) for name in names)
        if end_effectors is None:
            return cls(motions, objects, None, untracked)
        cell, notices = learn_cell(motions, end_effectors, names, "target", visits=False)
        if notices:
            notify("The objects' frame could not be tied to the robot's, so the policy will need more demonstrations.")
        return cls(motions, objects, cell, untracked)

    def scene(self) -> Scene:
        terms = np.reshape([rotation_terms(tracked.rest) for tracked in self.objects], (-1, 16, 9))
        if self.cell is None:
            return Scene((), terms, _USUAL_SIZE)
        cell, first = self.cell, self.motions.trajectories[0]
        base: Array = np.eye(4)
        if cell.frame:
            base = np.linalg.inv(homogeneous(about_z(cell.frame.yaw), cell.frame.translation))
        columns = [arm_columns(first.joints)[column] for column in cell.end_effectors.columns]
        joints, tools, sizes = self.motions.thinned(60).arm.grid(20), [], []
        for arm in cell.arms:
            positions, rotations = cell.tool_poses(arm.end_effector, joints)
            usual = base[:3, :3] @ nearest_rotations(rotations.mean(axis=(0, 1)))
            chain = cell.end_effectors.chains[arm.end_effector]
            tools.append(Tool.of(chain, columns, samples_of(first).shape[1], base, usual))
            sizes.append(np.sqrt(positions.var(axis=(0, 1)).sum()))
        return Scene(tuple(tools), terms, max(float(sizes[0]), _MIN_SIZE))

    def resampled(self, step: float) -> Motions:
        """For a policy whose steps are so many seconds long."""
        samples, commands, poses, holders = [], [], [], []
        for motion, (times, progress) in zip(self.motions.trajectories, self._milestones(), strict=True):
            at = motion.time[0] + np.arange(np.ceil(motion.duration * ROWS_PER_STEP / step) + 1) * step / ROWS_PER_STEP
            values = interpolate(at, motion.time, samples_of(motion))
            samples.append(np.column_stack([values, np.interp(at, times, progress)]))
            commanded = with_gripper_commands(motion)
            values = values if commanded is motion else interpolate(at, motion.time, samples_of(commanded))
            commands.append(np.column_stack([values, samples[-1][:, -1]]))
            tracks = np.zeros((len(at), len(self.objects), 7))
            for index, tracked in enumerate(self.objects):
                track = motion.objects[tracked.name]
                tracks[:, index] = track[0] if self.grasps_as_objects else resample_poses(track, motion.time, at)
            poses.append(tracks)
            holders.append(self._holders(motion, at))
        starts = np.cumsum([0, *map(len, samples)])
        return Motions(np.vstack(samples), np.vstack(commands), np.vstack(poses), np.vstack(holders), starts)

    def _milestones(self) -> list[tuple[Array, Array]]:
        """For each motion, some times and the progress at them. Every grasp and release has the same in all motions."""
        gripper, fractions = GripperScale.of(self.motions), []
        for motion in self.motions.trajectories:
            events = [time for hold in (gripper.holds(motion) if gripper else ()) for time in hold if time is not None]
            fractions.append(np.r_[0, (np.array(events) - motion.time[0]) / motion.duration, 1])
        usual_count = np.bincount(list(map(len, fractions))).argmax()
        usual = np.mean([own for own in fractions if len(own) == usual_count], axis=0)
        return [
            (motion.time[0] + motion.duration * (own if len(own) == usual_count else usual), usual)
            for motion, own in zip(self.motions.trajectories, fractions, strict=True)
        ]

    def _holders(self, motion: Trajectory, at: Array) -> np.ndarray:
        holders = np.full((len(at), len(self.objects)), UNTOUCHED)
        if not (self.cell and self.cell.frame) or self.grasps_as_objects:
            return holders
        for index, arm in enumerate(self.cell.arms):
            times, _ = arm.keyframe_times(self.cell.take(arm.end_effector, motion))
            for first, last, subject in arm.carries:
                if subject != NO_OBJECT:
                    own = holders[:, subject]
                    own[(at >= times[first]) & (own == UNTOUCHED)] = RELEASED
                    own[(at >= times[first]) & (at <= times[last] + 1e-9 + (last == len(times) - 1))] = index
        return holders


def command_limits(motions: Batch, demonstrations: int, rig: Rig | None, rate: float) -> Limits:
    """Near the range and the speeds of the motions, of which the first are demonstrations, and within the robot's."""
    each = [samples_of(with_gripper_commands(motion)) for motion in motions.trajectories]
    joints = joint_mask(motions.trajectories[0])
    values, shown = np.concatenate(each), np.concatenate(each[:demonstrations])
    margin = _RANGE_MARGIN * (np.ptp(values, axis=0) * joints).max() * joints
    lower, upper = values.min(axis=0) - margin, values.max(axis=0) + margin
    top_speeds = [
        (np.abs(np.diff(own, axis=0)) * joints).max(axis=1) / np.diff(motion.time)
        for own, motion in zip(each, motions.trajectories, strict=True)
    ]
    # A recording's glitch must not lift the limit.
    step = np.where(joints, _SPEED_MARGIN * np.quantile(np.concatenate(top_speeds), 0.999) / rate, upper - lower)
    if rig:
        columns = [arm_columns(motions.joints)[column] for column in rig.columns]
        lower[columns] = lower[columns].clip(rig.limits("lower"), rig.limits("upper"))
        upper[columns] = upper[columns].clip(rig.limits("lower"), rig.limits("upper"))
        step[columns] = np.minimum(step[columns], rig.limits("speed") / rate)

    stepped = [not is_joint and is_stepped(column) for is_joint, column in zip(joints, shown.T, strict=True)]
    levels = [np.unique(column) if few else column[:1] for few, column in zip(stepped, shown.T, strict=True)]
    padded = [np.pad(own, (0, max(map(len, levels)) - len(own)), mode="edge") for own in levels]
    return Limits(lower, upper, step, np.array(stepped, float), np.column_stack(padded))
