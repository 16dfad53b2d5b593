"""One end effector's path, cut at its keyframes, with the two coordinates by which paths are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from robofot._memo import remembered
from robofot.data.trajectory import Array, interpolate
from robofot.retarget.end_effector import as_poses, rotations_of

STEPS = 20  # at which each segment is sampled for comparison
_JITTER_SECONDS = 0.05  # over which a path is smoothed before its length is measured
_CREEP = 0.002  # m/s added to its speed, so that the phase also advances at rest
_DWELL_SHARE, _DWELL_DISTANCE = 0.02, 0.002  # of a segment's length, and in metres: so near a keyframe, it is there


@dataclass(frozen=True, eq=False)
class Path:
    """Poses in the robot's base frame. Each segment between two keyframes has three parts: dwell, move and dwell."""

    time: Array  # (T,) in seconds, from 0
    positions: Array  # (T, 3)
    rotations: Array  # (T, 3, 3)
    keyframes: np.ndarray  # (K,) their samples
    phase: Array  # (T,) k at keyframe k, and between keyframes by the distance travelled
    progress: Array  # (T,) p at the start of part p; within a dwell by time, and within a move by distance

    @classmethod
    def of(cls, time: Array, positions: Array, rotations: Array, keyframes: np.ndarray) -> "Path":
        poses = as_poses(positions, rotations)
        smooth = gaussian_filter1d(poses, _JITTER_SECONDS * (len(time) - 1) / time[-1], axis=0, mode="nearest")
        distance = np.r_[0, np.linalg.norm(np.diff(smooth, axis=0), axis=1).cumsum()] + _CREEP * time
        phase = np.interp(distance, distance[keyframes], np.arange(len(keyframes)))
        bounds = [0.0]
        for first, last in pairwise(keyframes):
            rows = slice(first, last + 1)
            near = max(_DWELL_SHARE * (distance[last] - distance[first]), _DWELL_DISTANCE)
            bounds += [*_move_span(time[rows], poses[rows], near), time[last]]
        parts = np.searchsorted(bounds, time, side="right").clip(1, len(bounds) - 1) - 1
        by_time = np.interp(time, bounds, np.arange(len(bounds)))
        by_distance = np.interp(distance, np.interp(bounds, time, distance), np.arange(len(bounds)))
        return cls(time, positions, rotations, keyframes, phase, np.where(parts % 3 == 1, by_distance, by_time))

    @property
    def poses(self) -> Array:
        """(T, POSE_SIZE)."""
        return as_poses(self.positions, self.rotations)

    @property
    def part_bounds(self) -> Array:
        """The times at which the parts begin, and the last ends."""
        return np.interp(np.arange(3 * len(self.keyframes) - 2), self.progress, self.time)

    @remembered
    def outline(self) -> "Path":
        """The path at STEPS even phases in each segment, which is alike for all paths with as many keyframes."""
        phase = np.arange(STEPS * (len(self.keyframes) - 1) + 1) / STEPS
        poses = interpolate(phase, self.phase, self.poses)
        keyframes = STEPS * np.arange(len(self.keyframes))
        return Path(phase, poses[:, :3], rotations_of(poses), keyframes, phase, 3 * phase)

    def matching_times(self, times: Array, other: "Path") -> Array:
        """When the `other` path has got as far as this one at these times."""
        return np.interp(np.interp(times, self.time, self.progress), other.progress, other.time)


def stacks(paths: Sequence[Path]) -> list[tuple[slice, Path]]:
    """Outlines share their phases, so they are one path with poses (n, T, …). Other paths are each a stack of one."""
    first = paths[0]
    alike = all(np.array_equal(it.phase, first.phase) and np.array_equal(it.keyframes, first.keyframes) for it in paths)
    found = []
    for rows in [slice(0, len(paths))] if alike else [slice(row, row + 1) for row in range(len(paths))]:
        positions, rotations = (
            np.array([it.positions for it in paths[rows]]),
            np.array([it.rotations for it in paths[rows]]),
        )
        found.append((rows, replace(paths[rows.start], positions=positions, rotations=rotations)))
    return found


def unstacked(stack: Path, originals: Sequence[Path]) -> list[Path]:
    """The paths that were stacked, with the stack's poses."""
    poses = zip(originals, stack.positions, stack.rotations, strict=True)
    return [replace(path, positions=positions, rotations=rotations) for path, positions, rotations in poses]


def retimed(paths: Sequence[Path], seconds: Array, rate: float) -> tuple[Path, ...]:
    """One recording's paths, with each part of the first lasting about these `seconds`. They end on a sample."""
    seconds = seconds * (max(round(seconds.sum() * rate), 1) / rate / seconds.sum())
    time = PchipInterpolator(paths[0].part_bounds, np.r_[0, seconds.cumsum()])(paths[0].time)
    return tuple(replace(path, time=time) for path in paths)


def _move_span(time: Array, poses: Array, near: float) -> tuple[float, float]:
    """When a segment leaves its first pose, and when it arrives at its last."""
    away = np.flatnonzero(np.linalg.norm(poses - poses[0], axis=1) > near)
    short = np.flatnonzero(np.linalg.norm(poses - poses[-1], axis=1) > near)
    start, length = time[0], time[-1] - time[0]
    if not len(away) or not len(short) or away[0] > short[-1]:
        return start + length / 3, start + 2 * length / 3
    leaves, arrives = time[away[0] - 1 : away[0] + 1].mean(), time[short[-1] : short[-1] + 2].mean()
    return float(leaves), float(arrives)


def task_weights(keyframes: int) -> Array:
    """How much each sample of an outline tells of the task. Its ends tell least, since robots rest in any pose."""
    phase = np.arange(STEPS * (keyframes - 1) + 1) / STEPS
    if keyframes == 2:
        weights = np.sin(np.pi * phase) ** 2
    else:
        weights = np.minimum(np.minimum(phase, keyframes - 1 - phase), 1) ** 3
    return weights / weights.sum()
