"""Bending a path so that it passes through other keyframes.

At each phase between two keyframes, the path is shifted by a blend of their two shifts, and turned by a blend of their
two turns. Near a keyframe it may also swing around it, as a gripper does that approaches from the side. The blends are
regressed on the recordings, starting from a smooth step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robofot.data.trajectory import Array, interpolate
from robofot.retarget.cell.paths import STEPS, Path
from robofot.retarget.end_effector import about_z, yaw_between

_PLATEAU = 0.2  # of a segment, at each end, that moves with its keyframe unless the recordings show otherwise
_SWING_RADIUS = 0.12  # m around a keyframe, within which the path swings around it, likewise
_PRIOR_SPREAD = 0.3  # the standard deviation of the prior on a weight
_POSITION_NOISE, _YAW_NOISE = 0.004, 0.03  # m and rad: the least residuals
_SMOOTHING = 1.0  # steps


@dataclass(frozen=True, eq=False)
class Deformation:
    """Weights at the phases of an outline. `shift` and `turn` rise by 1 over each segment."""

    shift: Array  # (L,)
    turn: Array  # (L,)
    swing: Array  # (L, K): how far the path swings around each keyframe

    @classmethod
    def fit(cls, outlines: Sequence[Path]) -> "Deformation":
        positions = np.array([path.positions[:, 0] + 1j * path.positions[:, 1] for path in outlines])
        heights = np.mean([path.positions[:, 2] for path in outlines], axis=0)
        rotations = np.array([path.rotations for path in outlines])
        count, length = len(outlines[0].keyframes), len(heights)
        shift, turn, swing = np.zeros(length), np.zeros(length), np.zeros((length, count))
        for segment in range(count - 1):
            rows = slice(STEPS * segment, STEPS * (segment + 1) + 1)
            ends = rotations[:, [rows.start, rows.stop - 1]]
            weights = _position_weights(positions[:, rows], heights[rows], _centred(yaw_between(ends[0], ends)))
            shift[rows] = segment + _rising(weights[:, 0])
            swing[rows, segment : segment + 2] = weights[:, 1:].clip(0, 1)
            turned = np.unwrap(yaw_between(ends[:, :1], rotations[:, rows]), axis=1)
            turn[rows] = segment + _rising(_turn_weights(_centred(turned)))
        swing = gaussian_filter1d(swing, _SMOOTHING, axis=0, mode="nearest")
        swing[::STEPS] = np.eye(count)
        return cls(shift, turn, swing)

    def __call__(self, path: Path, moves: Array) -> Path:
        """The path with its keyframes moved by (K, 4): x, y, z and a yaw. A stack of paths takes (n, K, 4)."""
        phases, keyframes = np.arange(len(self.shift)) / STEPS, np.arange(len(path.keyframes))

        def blend(weights: Array) -> Array:
            """Each keyframe's share at each sample, (T, K)."""
            return (1 - np.abs(np.interp(path.phase, phases, weights)[:, None] - keyframes)).clip(0)

        positions = path.positions + blend(self.shift) @ moves[..., :3]
        swing, turns = interpolate(path.phase, phases, self.swing), about_z(moves[..., 3]).swapaxes(-1, -2)
        for keyframe, sample in enumerate(path.keyframes):
            arms = path.positions - path.positions[..., sample, None, :]
            positions += swing[:, keyframe, None] * (arms @ turns[..., keyframe, :, :] - arms)
        yaws = moves[..., 3] @ blend(self.turn).T
        return replace(path, positions=positions, rotations=about_z(yaws) @ path.rotations)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0)


def _smooth_step() -> Array:
    ramp = ((np.linspace(0, 1, STEPS + 1) - _PLATEAU) / (1 - 2 * _PLATEAU)).clip(0, 1)
    return ramp**2 * (3 - 2 * ramp)


def _ridge(features: np.ndarray, values: np.ndarray, prior: Array, noise: float) -> Array:
    """Real weights (p,) near `prior`, for features (n, p) and values (n,) that may be complex."""
    gram, gaps = (features.conj().T @ features).real, values - features @ prior
    weights = np.zeros(len(prior))
    for _ in range(2):  # the second round knows how much the first left unexplained
        variance = np.sum(np.abs(gaps - features @ weights) ** 2) / max(len(values) - 2, 1) + noise**2
        ridge = variance / _PRIOR_SPREAD**2 * np.eye(len(prior))
        weights = np.linalg.solve(gram + ridge, (features.conj().T @ gaps).real)
    return prior + weights


def _position_weights(positions: np.ndarray, heights: Array, end_yaws: Array) -> Array:
    """For one segment's horizontal positions (n, STEPS + 1): the shift's weight and the two swings, (STEPS + 1, 3)."""
    mean, deviations, weights = positions.mean(axis=0), _centred(positions), []
    for step, blend in enumerate(_smooth_step()):
        arms = mean[step] - mean[[0, -1]]
        distances = np.hypot(np.abs(arms), heights[step] - heights[[0, -1]])
        swings = np.array([1 - blend, blend]) * np.exp(-((distances / _SWING_RADIUS) ** 4))
        features = np.column_stack([deviations[:, -1] - deviations[:, 0], 1j * arms * end_yaws])
        weights.append(_ridge(features, deviations[:, step] - deviations[:, 0], np.r_[blend, swings], _POSITION_NOISE))
    return np.array(weights)


def _turn_weights(turned: Array) -> Array:
    """For the yaws (n, STEPS + 1) since a segment's start."""
    steps = zip(turned.T, _smooth_step(), strict=True)
    return np.concatenate([_ridge(turned[:, -1:], yaws, np.array([blend]), _YAW_NOISE) for yaws, blend in steps])


def _rising(weights: Array) -> Array:
    """The weights made to rise smoothly from 0 to 1."""
    clipped = np.r_[0, weights[1:-1].clip(0, 1), 1]
    monotonic = (np.maximum.accumulate(clipped) + np.minimum.accumulate(clipped[::-1])[::-1]) / 2
    smooth = gaussian_filter1d(monotonic, _SMOOTHING, mode="nearest")
    return (smooth - smooth[0]) / (smooth[-1] - smooth[0])
