"""A robot's cell, and how it reads a recording as paths and a scene."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from robofot._memo import remembered
from robofot.data.batch import Batch
from robofot.data.grasps import MOVED, carried_distance
from robofot.data.grippers import all_channels, arm_columns, common_gripper, resample_channels
from robofot.data.objects import resample_poses
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.retarget.cell.events import MIN_GAP, Arm, Take
from robofot.retarget.cell.paths import Path
from robofot.retarget.end_effector import EndEffectors, yaw_between
from robofot.retarget.frames import ObjectFrame

_MAX_SAMPLES, _MIN_RATE, _LONGEST = 400, 30, 3000  # a recording with more samples is thinned, to this rate in Hz
_MIN_SAMPLES = 8  # for each keyframe


@dataclass(frozen=True, eq=False)
class TrackedObject:
    name: str
    rest: Array  # (3, 3): its rotation at the start, at a heading of zero
    rotates: bool  # False if only its position was tracked
    usual_tilt: float  # rad, the most by which it starts tilted from `rest`

    @classmethod
    def of(cls, name: str, recordings: Sequence[Trajectory]) -> "TrackedObject":
        ups = Rotation.from_quat([item.objects[name][0, 3:] for item in recordings]).inv().apply([0, 0, 1])
        up = ups[(ups @ ups.T).sum(axis=1).argmax()]
        rest = Rotation.align_vectors([[0, 0, 1]], [up])[0].as_matrix()
        quaternions = np.concatenate([item.objects[name][:, 3:] for item in recordings])
        return cls(name, rest, bool(np.ptp(quaternions, axis=0).any()), float(np.arccos((ups @ up).min().clip(-1, 1))))

    def tilt(self, pose: Array) -> float:
        return float(np.arccos(np.clip(Rotation.from_quat(pose[3:]).as_matrix()[2] @ self.rest[2], -1, 1)))

    def placement(self, pose: Array) -> Array:
        """A pose (7,) as x, y, z and the heading."""
        return np.r_[pose[:3], yaw_between(self.rest, Rotation.from_quat(pose[3:]).as_matrix())]


@dataclass(frozen=True, eq=False)
class Observation:
    """One recording in its cell. All its paths share their timestamps."""

    paths: tuple[Path, ...]  # of each working arm
    joints: Array  # (T, d), without grippers
    channels: Array  # (T, k), the grippers'
    tracks: Array  # (objects, T, 7) in the base frame
    scene: Array  # (objects, 4)
    regular: bool  # whether it has the usual keyframes


@dataclass(frozen=True, eq=False)
class Cell:
    """A robot at its task. Each end effector is moved to its tool point, where it holds objects."""

    joints: tuple[str, ...]  # the recordings', grippers included
    end_effectors: EndEffectors
    tool_points: Array  # (end effectors, 3), in their links' frames
    arms: tuple[Arm, ...]  # the busiest first
    objects: tuple[TrackedObject, ...]
    frame: ObjectFrame | None  # None if there are no objects

    @property
    def object_names(self) -> list[str]:
        return [tracked.name for tracked in self.objects]

    @remembered
    def without_objects(self) -> "Cell":
        return replace(self, objects=(), frame=None)

    def tool_poses(self, end_effector: int, joints: Array) -> tuple[Array, Array]:
        return self.end_effectors.chains[end_effector].forward(joints[..., self.end_effectors.columns])

    def scene_of(self, poses: Array) -> Array:
        """The objects' poses (objects, 7) in the base frame, as a scene."""
        return np.reshape([it.placement(pose) for it, pose in zip(self.objects, poses, strict=True)], (-1, 4))

    def take(self, end_effector: int, recording: Trajectory) -> Take:
        if list(recording.objects) != self.object_names:
            recording = replace(recording, objects={name: recording.objects[name] for name in self.object_names})
        starts = np.array([poses[0] for poses in recording.objects.values()])
        placements = self.frame.to_base(starts)[:, :3] if self.frame else None
        return Take(recording, partial(self.tool_poses, end_effector), placements)

    @remembered
    def observe(self, recording: Trajectory) -> Observation:
        """A recording that lacks one of this cell's objects gets a scene without any."""
        if not set(self.object_names) <= set(recording.objects):
            return self.without_objects().observe(recording)
        found = [arm.keyframe_times(self.take(arm.end_effector, recording)) for arm in self.arms]
        time = _sample_times(recording, np.concatenate([times for times, _ in found]))
        joints = interpolate(time, recording.time, recording.positions[:, arm_columns(recording.joints)])
        paths = []
        for arm, (times, _) in zip(self.arms, found, strict=True):
            keyframes = np.abs(time[:, None] - times).argmin(axis=0)
            paths.append(Path.of(time - time[0], *self.tool_poses(arm.end_effector, joints), keyframes))

        channels = all_channels(recording)
        channels = resample_channels(channels, recording.time, time) if channels.size else np.zeros((len(time), 0))
        tracks = self._tracks(recording, time, settled=min(path.keyframes[1] for path in paths) // 2)
        regular = all(regular for _, regular in found)
        return Observation(tuple(paths), joints, channels, tracks, self.scene_of(tracks[:, 0]), regular)

    def observe_regular(self, batch: Batch) -> tuple[list[int], list[Observation]]:
        """The recordings with this cell's objects, gripper and keyframes: their rows, and their observations."""
        gripper, rows, observed = common_gripper(batch.trajectories), [], []
        for row, recording in enumerate(batch.trajectories):
            one = self.observe(recording)
            if one.regular and len(one.scene) == len(self.objects) and tuple(recording.gripper_names) == gripper:
                rows.append(row)
                observed.append(one)
        return rows, observed

    def _tracks(self, recording: Trajectory, time: Array, settled: int) -> Array:
        if not self.frame:
            return np.zeros((0, len(time), 7))
        tracks = np.array([resample_poses(recording.objects[name], recording.time, time) for name in self.object_names])
        for track in tracks:
            if settled > 1 and carried_distance(track[: settled + 1]) < MOVED:
                # A simulator may drop its objects onto the table as it starts, and a tracker's first pose is noisy.
                dropped = track[0, 2] - track[settled, 2] > MOVED
                track[:settled, :3] = np.median(track[settled // 2 : settled + 1, :3], axis=0)
                track[:settled, 3:] = track[settled if dropped else 0, 3:]
        return self.frame.to_base(tracks)


def _sample_times(recording: Trajectory, keyframes: Array) -> Array:
    """The recording's own timestamps, or an even grid if those are too many or too few, and the keyframes'."""
    most = int(np.clip(_MIN_RATE * recording.duration, _MAX_SAMPLES, _LONGEST))
    time, count = recording.time, int(np.clip(len(recording.time), _MIN_SAMPLES * len(keyframes), most))
    if count != len(time):
        time = np.linspace(time[0], time[-1], count)
    gap = MIN_GAP * recording.duration / 4
    merged = np.sort(np.r_[time[np.abs(time[:, None] - keyframes).min(axis=1) > gap], keyframes])
    return merged[np.r_[True, np.diff(merged) > gap / 4]]
