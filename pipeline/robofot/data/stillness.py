"""Keeping variation out of the times at which a demonstration holds still."""

import numpy as np
from scipy.ndimage import binary_opening, gaussian_filter1d

from robofot.data.activity import rest_speed, smooth_speeds
from robofot.data.trajectory import Array

_ARM_SHARE, _JOINT_SHARE = 0.02, 0.06  # of the duration: the shortest rest of the arm, and of a single joint
_JOINT_SPEED = 0.5  # of the arm's speed at rest
_NOMINAL_SECONDS = 10.0  # of a motion, which sets how far its speed is smoothed
_RAMP = 0.012  # of the duration


def activity(shapes: Array) -> Array:
    """For (m, T, d) time-aligned shapes: 0 where one's arm rests or a joint rests in all, and 1 away from that."""
    length = shapes.shape[1]
    speeds = smooth_speeds(shapes, length / _NOMINAL_SECONDS)
    arms = np.linalg.norm(speeds, axis=2)
    limits = np.array(list(map(rest_speed, arms)))[:, None]

    def lasting(still: np.ndarray, share: float) -> np.ndarray:
        return binary_opening(still, np.ones((1, max(round(share * length), 2), 1)))

    joints = (speeds <= _JOINT_SPEED * limits[..., None]).all(axis=0, keepdims=True)
    still = (lasting((arms <= limits)[..., None], _ARM_SHARE) | lasting(joints, _JOINT_SHARE)).astype(float)
    return 1 - np.maximum(still, 2 * gaussian_filter1d(still, _RAMP * length, axis=1, mode="nearest")).clip(0, 1)


def held(deviations: Array, active: Array) -> Array:
    """(T, d) deviations that change only where `active`, and still pass through their mean in each rest."""
    weights = (active[1:] + active[:-1]) / 2
    frozen = np.vstack([deviations[:1], deviations[0] + (weights * np.diff(deviations, axis=0)).cumsum(axis=0)])
    progress = np.vstack([np.zeros_like(weights[:1]), weights.cumsum(axis=0)])
    for column, own in enumerate(frozen.T):
        lost, along = deviations[:, column] - own, progress[:, column]
        rows = np.unique([0, *np.flatnonzero(active[:, column] < 0.01), len(own) - 1])
        # Rests with little motion between them count as one, or that motion would have to make up for much.
        rests = np.split(rows, 1 + np.flatnonzero(np.diff(along[rows]) > _JOINT_SHARE * len(own)))
        offsets = [lost[rest].mean() for rest in rests]
        offsets[-1], offsets[0] = lost[-1], lost[0]  # all demonstrations may start or end in one pose
        own += np.interp(along, [along[rest[end]] for rest in rests for end in (0, -1)], np.repeat(offsets, 2))
    return frozen
