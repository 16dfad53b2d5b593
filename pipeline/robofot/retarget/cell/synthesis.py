"""From end-effector paths to whole trajectories: the joints, the gripper and the objects.

All three take after a demonstration. Inverse kinematics starts from its joints, its gripper is timed to the new
keyframes, and an object that is not held moves as it did there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from robofot.data.grasps import MOVED
from robofot.data.grippers import resample_channels
from robofot.data.objects import quaternions_of, resample_poses, rotated
from robofot.data.trajectory import Array, interpolate
from robofot.retarget.cell.observation import Cell, Observation
from robofot.retarget.cell.paths import Path
from robofot.retarget.end_effector import POSE_SIZE, about_z, ik_samples, joined, out_of_reach
from robofot.retarget.offsets import pose_columns

_POSTURE_SMOOTHING = 1.5  # samples of the inverse kinematics
_YIELDING = 0.06  # of the duration, on either side of a pose that is out of reach, over which a path gives way
_KEPT_PHASES = (0.05, 0.35)  # from a grasp or a release, between which it may give way more and more
_TOGETHER = 0.5  # an object whose velocity is within this fraction of the end effector's moves with it


@dataclass(frozen=True, eq=False)
class Plan:
    """A motion before inverse kinematics."""

    paths: tuple[Path | None, ...]  # for each of the cell's arms but the first, None copies the demonstration
    starts: Array  # (objects, 7) in the base frame
    demonstration: Observation
    posture_offset: Array | float = 0.0  # (d,), added to the demonstration's joints

    @property
    def first(self) -> Path:
        assert self.paths[0]
        return self.paths[0]

    @property
    def duration(self) -> float:
        return float(self.first.time[-1])

    def demonstration_times(self, times: Array, arm: int = 0) -> Array:
        if (path := self.paths[arm]) is None:
            return self.demonstration_times(times)
        return path.matching_times(times, self.demonstration.paths[arm])


@dataclass(frozen=True, eq=False)
class Motion:
    """A plan as the robot can follow it, at L times."""

    joints: Array  # (L, d)
    channels: Array  # (L, k)
    objects: dict[str, Array]  # in the set's frame
    tracking_errors: Array  # (3,), as from `EndEffectors.track`


def start_poses(cell: Cell, scene: Array) -> Array:
    """A scene's objects at rest, (objects, 7) in the base frame."""
    rotations = [about_z(heading) @ it.rest for it, heading in zip(cell.objects, scene[:, 3], strict=True)]
    return np.column_stack([scene[:, :3], quaternions_of(np.array(rotations))]) if rotations else np.zeros((0, 7))


def synthesise(cell: Cell, plans: Sequence[Plan], fractions: Sequence[Array]) -> list[Motion]:
    """Each plan at its own `fractions` of the duration."""
    counts, motions = ik_samples(np.array([plan.duration for plan in plans])), {}
    for count in np.unique(counts):
        rows, knots = np.flatnonzero(counts == count).tolist(), np.linspace(0, 1, count)
        poses, postures = zip(*(_goals(cell, plans[row], knots * plans[row].duration) for row in rows), strict=True)
        solutions, errors = _track(cell, [plans[row] for row in rows], np.array(poses), np.array(postures))
        for row, joints_at, error in zip(rows, joined(solutions), errors, strict=True):
            plan, times = plans[row], fractions[row] * plans[row].duration
            objects = _objects(cell, plan, joints_at, knots * plan.duration, times)
            motions[row] = Motion(joints_at(fractions[row]), _channels(cell, plan, times), objects, error)
    return [motions[row] for row in range(len(plans))]


def _track(cell: Cell, plans: Sequence[Plan], poses: Array, postures: Array) -> tuple[Array, Array]:
    """Inverse kinematics. Where a path is out of reach away from any grasp, it gives way to the demonstration's.

    That happens to an arm that starts folded, or works at the edge of its workspace.
    """
    solutions, errors = cell.end_effectors.track_samples(poses, postures)
    worst, length = errors.max(axis=1), poses.shape[1]
    rows = np.flatnonzero(out_of_reach(worst))
    for _ in range(2):
        if not len(rows):
            break
        width = _YIELDING * length
        troubled = maximum_filter1d(out_of_reach(2 * errors[rows]) * 1.0, round(4 * width), axis=1)
        weights = gaussian_filter1d(troubled, width, axis=1, mode="nearest") * [
            _freedom(plans[row], length) for row in rows.tolist()
        ]
        poses[rows] += weights[..., None] * (cell.end_effectors.poses(postures[rows]) - poses[rows])
        others, errors[rows] = cell.end_effectors.favouring_position.track_samples(poses[rows], postures[rows])
        solved = ~out_of_reach(errors[rows].max(axis=1))
        solutions[rows[solved]], worst[rows[solved]] = others[solved], errors[rows[solved]].max(axis=1)
        rows = rows[~solved]
    return solutions, worst


def _freedom(plan: Plan, length: int) -> Array:
    """At even times, from 0 at any arm's grasps and releases to 1 far from them."""
    freedom = np.ones(length)
    for path in filter(None, plan.paths):
        phase = np.interp(np.linspace(0, plan.duration, length), path.time, path.phase)
        # A path with no keyframes between its ends has only its end to get right.
        kept = np.arange(1, max(len(path.keyframes) - 1, 2))
        ramp = np.interp(np.abs(phase[:, None] - kept).min(axis=1), _KEPT_PHASES, (0, 1))
        freedom = np.minimum(freedom, ramp**2 * (3 - 2 * ramp))
    return freedom


def _goals(cell: Cell, plan: Plan, times: Array) -> tuple[Array, Array]:
    """The end effectors' poses, and the preferred joints."""
    shown = plan.demonstration
    posture = interpolate(plan.demonstration_times(times), shown.paths[0].time, shown.joints)
    posture = gaussian_filter1d(posture, _POSTURE_SMOOTHING, axis=0, mode="nearest")
    planned, count = sum(map(bool, plan.paths)), len(cell.end_effectors.chains)
    poses = cell.end_effectors.poses(posture) if planned < count else np.empty((len(times), count * POSE_SIZE))
    for arm, path in zip(cell.arms, plan.paths, strict=True):
        if path:
            poses[:, pose_columns(arm.end_effector)] = PchipInterpolator(path.time, path.poses)(times)
    return poses, posture + plan.posture_offset


def _channels(cell: Cell, plan: Plan, times: Array) -> Array:
    shown = plan.demonstration
    if not shown.channels.size:
        return np.zeros((len(times), 0))
    channels = resample_channels(shown.channels, shown.paths[0].time, plan.demonstration_times(times))
    for index, arm in enumerate(cell.arms):
        if index and arm.gripper and (own := arm.gripper.travel != 0).any():
            at = plan.demonstration_times(times, index)
            channels[:, own] = resample_channels(shown.channels[:, own], shown.paths[0].time, at)
    return channels


def _objects(cell: Cell, plan: Plan, joints_at: Callable[[Array], Array], knots: Array, at: Array) -> dict[str, Array]:
    """Each object's poses. They follow the joints, so a held one is in the gripper even where that misses its path."""
    if not cell.frame:
        return {}

    def tool_poses(arm: int, times: Array) -> tuple[Array, Array]:
        return cell.tool_poses(cell.arms[arm].end_effector, joints_at(times / plan.duration))

    objects = {}
    for subject, tracked in enumerate(cell.objects):
        spans = _held_spans(cell, plan, subject)
        bounds = np.unique([0, *(time for begin, end, _ in spans for time in (begin, end)), plan.duration])
        times = np.unique(np.r_[at, bounds, knots])
        track = np.tile(plan.starts[subject], (len(times), 1))
        for begin, end in pairwise(bounds):
            rows = slice(*np.searchsorted(times, [begin, end]) + np.array([0, 1]))
            holder = next((arm for first, last, arm in spans if first <= begin and end <= last), None)
            if holder is None:
                track[rows] = _as_demonstrated(plan, subject, track[rows.start], times[rows], partial(tool_poses, 0))
            else:
                track[rows] = _riding(track[rows.start], *tool_poses(holder, times[rows]))
        if not tracked.rotates:
            track[:, 3:] = plan.starts[subject, 3:]
        objects[tracked.name] = cell.frame.from_base(track[np.searchsorted(times, at)])
    return objects


def _held_spans(cell: Cell, plan: Plan, subject: int) -> list[tuple[float, float, int]]:
    """When an object is held, and by which arm."""
    spans = []
    for index, (arm, path) in enumerate(zip(cell.arms, plan.paths, strict=True)):
        for first, last, held in arm.carries:
            if held == subject and path:
                begin, end = path.time[path.keyframes[[first, last]]].clip(0, plan.duration)
                spans.append((begin, end, index))
    return spans


def _riding(pose: Array, positions: Array, rotations: Array) -> Array:
    turns = (rotations.reshape(-1, 3) @ rotations[0].T).reshape(rotations.shape)
    quaternions = rotated(quaternions_of(turns), pose[3:])
    return np.column_stack(
        [
            positions + (turns.reshape(-1, 3) @ (pose[:3] - positions[0])).reshape(-1, 3),
            _continuing(quaternions, pose[3:]),
        ]
    )


def _continuing(quaternions: Array, before: Array) -> Array:
    """With the signs that make no jump from `before` on."""
    flips = (quaternions * np.vstack([before, quaternions[:-1]])).sum(axis=1) < 0
    return quaternions * (1 - 2 * (flips.cumsum() % 2))[:, None]


def _as_demonstrated(
    plan: Plan, subject: int, pose: Array, times: Array, tool_poses: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """An object that is not held lies still, falls or is pushed as in the demonstration."""
    shown, at = plan.demonstration, plan.demonstration_times(times)
    offsets = interpolate(at, shown.paths[0].time, shown.tracks[subject, :, :3])
    offsets -= offsets[0].copy()
    if np.einsum("ij,ij->i", offsets, offsets).max() < MOVED**2:
        return pose
    track = resample_poses(shown.tracks[subject], shown.paths[0].time, at)
    # While it moved with the end effector there, it takes the new end effector's steps here.
    steps, shown_steps = (
        np.diff(offsets, axis=0),
        np.diff(interpolate(at, shown.paths[0].time, shown.paths[0].positions), axis=0),
    )
    together = np.linalg.norm(steps - shown_steps, axis=1) < _TOGETHER * np.linalg.norm(shown_steps, axis=1)
    if together.any():
        tool, _ = tool_poses(times)
        offsets[1:] += (together[:, None] * (np.diff(tool, axis=0) - shown_steps)).cumsum(axis=0)
    turns = rotated(track[:, 3:], track[0, 3:] * [-1, -1, -1, 1])
    return np.column_stack([pose[:3] + offsets, _continuing(rotated(turns, pose[3:]), pose[3:])])
