"""Motions as paths, without their timing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robofot.data.activity import rests
from robofot.data.batch import Batch
from robofot.data.grasps import MOVED, GripperScale, carried_distance
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array, Trajectory, interpolate

_MIN_REST = 0.02  # of the duration
_POINTS = 30  # along a path
_SAMPLES = 100  # of a recording, from which its path is found


def by_distance(curves: Array, points: int = _POINTS) -> Array:
    """(n, T, d) curves at points that are evenly spaced along each, which removes their timing."""
    smooth = gaussian_filter1d(curves, curves.shape[1] / 100, axis=1, mode="nearest")
    distances = np.pad(np.linalg.norm(np.diff(smooth, axis=1), axis=2).cumsum(axis=1), ((0, 0), (1, 0)))
    along = np.linspace(0, 1, points)
    return np.array([interpolate(along * own[-1], own, curve) for own, curve in zip(distances, curves, strict=True)])


def progress_along(curve: Array) -> Array:
    """The share of its way that a (T, d) curve has covered at each sample."""
    smooth = gaussian_filter1d(curve, len(curve) / 300, axis=0, mode="nearest")
    distances = np.r_[0, (np.linalg.norm(np.diff(smooth, axis=0), axis=1) + 1e-12).cumsum()]
    return distances / distances[-1]


def moved_objects_of(recording: Trajectory) -> frozenset[str]:
    return frozenset(name for name, poses in recording.objects.items() if carried_distance(poses) > 2 * MOVED)


def path_features(paths: Array) -> Array:
    """Vectors whose squared distance is the mean one between the points of these paths."""
    return paths.reshape(len(paths), -1) / np.sqrt(paths.shape[1])


@dataclass(frozen=True, eq=False)
class Outlines:
    """What tells recordings apart, whatever their timing."""

    paths: Array  # (n, points, d), of the arm
    stops: Sequence[Array]  # the arm's joints at the start, at the end, and at each grasp and release
    rests: Sequence[Array]  # the same where it rests, for want of a gripper
    grasps: Sequence[int]
    moved: Sequence[frozenset[str]]  # the objects that move

    @classmethod
    def of(cls, batch: Batch) -> "Outlines":
        curves = batch.arm.grid(_SAMPLES)
        paths = by_distance(curves)
        scale, arm = GripperScale.of(batch), arm_columns(batch.joints)
        stops, grasps, moved = list(paths[:, [0, -1]]), [0] * len(batch), [frozenset[str]()] * len(batch)
        for row, item in enumerate(batch.trajectories):
            holds = scale.holds(item) if scale else []
            times = [time for hold in holds for time in hold if time is not None]
            stops[row] = np.vstack([stops[row], item.at(np.array(times))[:, arm]])
            # A hand may also close before it starts or as it relaxes, so one that is never opened counts only alone.
            grasps[row] = sum(None not in hold for hold in holds) or min(len(holds), 1)
            moved[row] = moved_objects_of(item)
        resting = [curve[rests(curve, 1, _MIN_REST * _SAMPLES)[:, 0]] if not scale else curve[:0] for curve in curves]
        return cls(paths, stops, resting, grasps, moved)

    def take(self, rows: np.ndarray) -> "Outlines":
        lists: tuple[Sequence[Any], ...] = self.stops, self.rests, self.grasps, self.moved
        return Outlines(self.paths[rows], *([values[row] for row in rows] for values in lists))

    @cached_property
    def extent(self) -> float:
        """The diagonal of the box around a typical path."""
        return float(np.median(np.linalg.norm(np.ptp(self.paths, axis=1), axis=1)))
