"""When a recording moves and when it holds still: its active span, and its rests."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robofot.data.grippers import all_channels, arm_columns
from robofot.data.trajectory import Array, Trajectory

IDLE_SHARE = 0.02  # of the widest joint range
_IDLE_NOISE = 0.005  # rad; the lowest threshold for idleness
_GRIPPER_NOISE_SHARE = 0.1  # of a gripper's magnitude or range

_REST_SPEED = 0.06  # of the speed above which the arm covers two thirds of its way
_NOISY_REST_SPEED = 0.25  # the same, with noisy sensors
_SMOOTHING_SECONDS = 0.05


def moving_channels(trajectory: Trajectory) -> Array:
    """The gripper channels that do more than jitter, (T, k), each scaled to run from 0 to 1."""
    channels = np.asfortranarray(all_channels(trajectory))  # since NumPy is slow to reduce across short rows
    moving = channels[:, np.ptp(channels, axis=0) > _GRIPPER_NOISE_SHARE * np.abs(channels).max(axis=0)]
    return (moving - moving.min(axis=0)) / np.ptp(moving, axis=0)


def active_span(trajectory: Trajectory, share: float = IDLE_SHARE) -> slice:
    """From the last sample at the start pose to the first at the end pose. A moving gripper counts as motion."""
    arm = trajectory.positions[:, arm_columns(trajectory.joints)]
    arm_threshold = max(share * np.ptp(arm, axis=0).max(), _IDLE_NOISE)
    scaled = np.hstack([arm / arm_threshold, moving_channels(trajectory) / _GRIPPER_NOISE_SHARE])
    away_from_start = np.flatnonzero(np.abs(scaled - scaled[0]).max(axis=1) > 1)
    away_from_end = np.flatnonzero(np.abs(scaled - scaled[-1]).max(axis=1) > 1)
    if len(away_from_start) and len(away_from_end) and away_from_start[0] <= away_from_end[-1] + 1:
        return slice(away_from_start[0] - 1, away_from_end[-1] + 2)
    return slice(None)


def part_of(trajectory: Trajectory, rows: slice) -> Trajectory:
    """These samples, with their gripper and objects, starting at time 0."""
    time = trajectory.time[rows]
    return replace(
        trajectory,
        time=time - time[0],
        positions=trajectory.positions[rows],
        gripper=None if trajectory.gripper is None else trajectory.gripper[rows],
        objects={name: poses[rows] for name, poses in trajectory.objects.items()},
        _signals={name: values[rows] for name, values in trajectory._signals.items()},
    )


def smooth_speeds(positions: Array, rate: float) -> Array:
    """The joints' absolute velocities at (..., T, d) even samples, without the sensors' noise."""
    smooth = gaussian_filter1d(positions, max(_SMOOTHING_SECONDS * rate, 0.3), axis=-2, mode="nearest")
    return np.abs(np.gradient(smooth, axis=-2)) * rate


def rest_speed(speeds: Array) -> float:
    """The speed under which an arm is at rest, from its (T,) speeds. Idle time does not lower it."""
    ordered = np.sort(speeds)
    covered = ordered.cumsum()
    typical = float(ordered[np.searchsorted(covered, covered[-1] / 3)])
    noise = 2.5 * float(ordered[len(ordered) // 10])  # if the arm rests for a tenth of the time
    return max(_REST_SPEED * typical, noise if noise < _NOISY_REST_SPEED * typical else 0)


def runs(mask: np.ndarray) -> np.ndarray:
    """The first and the last index of each run of True, (n, 2)."""
    edges = np.flatnonzero(np.diff(np.r_[False, mask, False]))
    return edges.reshape(-1, 2) - [0, 1]


def rests(positions: Array, rate: float, least_seconds: float) -> np.ndarray:
    """The first and the last sample of each time that (T, d) even samples hold still for this long, (n, 2)."""
    speeds = np.linalg.norm(smooth_speeds(positions, rate), axis=1)
    found = runs(speeds <= rest_speed(speeds))
    return found[found[:, 1] - found[:, 0] >= least_seconds * rate]
