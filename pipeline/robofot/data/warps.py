"""Time alignment: splitting trajectories into a shape and a time warp, by dynamic time warping against a template.

A warp is kept as the logarithm of its speed, (KNOTS − 1,). That space is linear: any mix of warps is again a warp.
"""

from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from robofot.data.trajectory import Array, resample_grid

KNOTS = 100  # evenly spaced phases at which trajectories are aligned
_CATMULL_ROM = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2

_SUBDIVISIONS = 3  # the search advances in thirds of a knot,
_STEPS = np.arange(1, 9)  # and so at speeds from 1/3 to 8/3
_STIFFNESS = 0.03  # the cost of a squared log speed
_BLOCK_SIZE = 64  # trajectories searched at once; each needs a quarter of a megabyte
_MIN_SMOOTHING, _MAX_SMOOTHING = 3.0, 20  # knots, over which a warp's speed is smoothed
_POSITION_SCALE = 0.3  # the fraction of a template's spread that costs as much as one unit of relative speed

_TEMPLATE_ROUNDS = 3  # of aligning and averaging
_TEMPLATE_SIZE = 64  # trajectories that a template is fitted to, at most
_GRIPPER_WEIGHT = 3.0  # a gripper in the wrong state costs as much as a position error of three typical residuals
_MIN_RESIDUAL = 1e-3  # a floor on each joint's residual variance, as a fraction of the motion's variance
_CACHED_WARPS, _CACHED_TEMPLATES = 200, 64

_templates: dict[object, "Template"] = {}  # the least recently used first


def sample_smoothly(curves: Array, phase: Array) -> Array:
    """Sample each of the (n, T, d) trajectories at its own row of `phase` (n, L), by Catmull-Rom interpolation."""
    index = np.clip(phase, 0, 1) * (curves.shape[1] - 1)
    left = np.minimum(index.astype(int), curves.shape[1] - 2)
    before = 2 * curves[:, :1] - curves[:, 1:2]
    after = 2 * curves[:, -1:] - curves[:, -2:-1]
    padded = np.concatenate([before, curves, after], axis=1)
    first = left + padded.shape[1] * np.arange(len(curves))[:, None]
    neighbours = padded.reshape(-1, curves.shape[2]).take(first[..., None] + np.arange(4), axis=0)
    t = index - left
    weights = np.stack([np.ones_like(t), t, t * t, t * t * t], axis=-1) @ _CATMULL_ROM
    return (weights[..., None, :] @ neighbours)[..., 0, :]


def warps_of(log_speeds: Array, length: int) -> Array:
    """(n, length): the phase at which each trajectory passes `length` evenly spaced points of its shape."""
    steps = resample_grid(np.exp(log_speeds)[..., None], max(length - 1, 2))[..., 0]
    times = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    return resample_grid((times / times[:, -1:])[..., None], length)[..., 0]


def shapes_of(curves: Array, log_speeds: Array) -> Array:
    """The (n, T, d) trajectories with their time warps removed."""
    return sample_smoothly(curves, warps_of(log_speeds, curves.shape[1]))


def apply_warps(shapes: Array, log_speeds: Array, length: int) -> Array:
    """The inverse of `shapes_of`: trajectories (n, length, d) that follow `shapes` with the given time warps."""
    fine = np.linspace(0, 1, 8 * KNOTS)  # coarse knots would put steps into the velocity
    times = np.linspace(0, 1, length)
    phase = [np.interp(times, warp, fine) for warp in warps_of(log_speeds, len(fine))]
    return sample_smoothly(shapes, np.array(phase))


def _align(curves: Array, template: Array, smoothing: float) -> Array:
    """The log speeds that best align (n, T, d) trajectories with a (KNOTS, d) template, by dynamic programming."""
    if len(curves) > _BLOCK_SIZE:
        blocks = np.split(curves, range(_BLOCK_SIZE, len(curves), _BLOCK_SIZE))
        return np.concatenate([_align(block, template, smoothing) for block in blocks])
    fine = resample_grid(curves, _SUBDIVISIONS * (KNOTS - 1) + 1)
    fine = np.ascontiguousarray(fine.transpose(1, 0, 2))  # [sample, trajectory, joint]
    norms = (fine**2).sum(axis=2)
    step_costs = _STIFFNESS * np.log(_STEPS / _SUBDIVISIONS) ** 2
    longest, last = _STEPS[-1], len(fine) - 1

    # costs[knot, longest + sample, trajectory]; the padding stands for samples before the start.
    costs = np.full((len(template), longest + len(fine), len(curves)), np.inf)
    costs[0, longest] = 0
    # predecessors[knot, step (the longest first), sample, trajectory]
    predecessors = sliding_window_view(costs, longest, axis=1).transpose(0, 3, 1, 2)
    for knot in range(1, len(template)):
        # Only these samples can be reached from the start, and can still reach the end.
        remaining = len(template) - 1 - knot
        low = max(knot, last - longest * remaining)
        high = min(longest * knot, last - remaining) + 1
        band = costs[knot, longest + low : longest + high]
        (predecessors[knot - 1, :, low:high] + step_costs[::-1, None, None]).min(axis=0, out=band)
        products = fine[low:high].reshape(-1, template.shape[1]) @ template[knot]
        band += norms[low:high] - 2 * products.reshape(band.shape)

    sample = np.full(len(curves), costs.shape[1] - 1)
    steps = []
    for previous in costs[-2::-1]:
        options = previous[sample - _STEPS[:, None], np.arange(len(curves))] + step_costs[:, None]
        steps.append(_STEPS[options.argmin(axis=0)])
        sample = sample - steps[-1]
    speeds = np.array(steps[::-1], dtype=float).T / _SUBDIVISIONS
    return np.log(gaussian_filter1d(speeds, smoothing, axis=1))


def phases_in(template: Array, curves: Array) -> Array:
    """Align (n, T, d) trajectories with a similar one, (T′, d): its phase at KNOTS even times of each, (n, KNOTS)."""
    template = resample_grid(template[None], KNOTS)[0]
    scale = _POSITION_SCALE * np.sqrt(template.var(axis=0).sum()) + 1e-300

    def features(values: Array) -> Array:
        # A gripper acts where the arm rests, so rests should match even where the positions differ.
        velocity = np.gradient(gaussian_filter1d(values, 1, axis=-2, mode="nearest"), axis=-2)
        speed = np.linalg.norm(velocity, axis=-1)
        relative_speed = np.sqrt(speed / (speed.mean(axis=-1, keepdims=True) + 1e-300))
        centred = values - values.mean(axis=-2, keepdims=True)
        return np.concatenate([centred / scale, relative_speed[..., None]], axis=-1)

    log_speeds = _align(features(resample_grid(curves, KNOTS)), features(template), smoothing=1.0)
    knots = np.linspace(0, 1, KNOTS)
    return np.array([np.interp(knots, warp, knots) for warp in warps_of(log_speeds, KNOTS)])


def time_scale(curves: Array) -> float:
    """How many knots the velocity takes to change. A warp with finer detail would make the trajectories jerky."""
    velocity = np.diff(gaussian_filter1d(resample_grid(curves, KNOTS), 1, axis=1, mode="nearest"), axis=1)
    rms_velocity = np.sqrt(np.mean(velocity**2))
    rms_acceleration = np.sqrt(np.mean(np.diff(velocity, axis=1) ** 2))
    return float(np.clip(rms_velocity / (rms_acceleration + 1e-300) - 1, _MIN_SMOOTHING, _MAX_SMOOTHING))


@dataclass(frozen=True, eq=False)
class Template:
    """The mean shape of a set, with which any trajectory of the same task can be aligned."""

    STORED_AS: ClassVar = {"mean_shape": "course", "gripper_state": "grip"}

    mean_shape: Array  # (KNOTS, d), the mean shape, centred
    weights: Array  # (d,), of each joint in the alignment
    gripper_state: Array | None  # (KNOTS,), the mean
    smoothing: float  # knots

    @classmethod
    def of_shapes(cls, shapes: Array, gripper_states: Array | None, smoothing: float) -> "Template":
        """Average (n, T, d) shapes and their (n, T, 1) gripper states, which are aligned already."""
        shapes = _centred(shapes)
        residuals = shapes.var(axis=0).mean(axis=0) + _MIN_RESIDUAL * shapes.var()
        weights = _joint_weights(residuals) if residuals.any() else residuals
        mean_state = None if gripper_states is None else resample_grid(gripper_states, KNOTS).mean(axis=0)[:, 0]
        return cls(shapes.mean(axis=0), weights, mean_state, smoothing)

    @classmethod
    def fit(cls, curves: Array, gripper_states: Array | None) -> "Template":
        """Alternate between averaging (n, T, d) trajectories and aligning them with their average."""
        rows = np.linspace(0, len(curves) - 1, min(len(curves), _TEMPLATE_SIZE)).astype(int)
        curves = curves[rows]
        states = None if gripper_states is None else gripper_states[rows]
        template = cls.of_shapes(curves, states, time_scale(curves))
        if len(curves) == 1:
            return template
        for _ in range(_TEMPLATE_ROUNDS):
            log_speeds = template.log_speeds(curves, states)
            log_speeds -= log_speeds.mean(axis=0)
            aligned_states = None if states is None else shapes_of(states, log_speeds)
            template = cls.of_shapes(shapes_of(curves, log_speeds), aligned_states, template.smoothing)
        return template

    @cached_property
    def _cache(self) -> dict[bytes, Array]:
        """The warps of the first trajectories aligned, since those of a fit are usually mapped next."""
        return {}

    def log_speeds(self, curves: Array, gripper_states: Array | None) -> Array:
        """The time warps (n, KNOTS − 1) of (n, T, d) trajectories. Each is aligned independently of the others."""
        features = _centred(curves) * self.weights
        template = self.mean_shape * self.weights
        if gripper_states is not None and self.gripper_state is not None:
            features = np.concatenate([features, _GRIPPER_WEIGHT * resample_grid(gripper_states, KNOTS)], axis=2)
            template = np.column_stack([template, _GRIPPER_WEIGHT * self.gripper_state])
        keys = [_fingerprint(row) for row in features]
        warps = {key: self._cache[key] for key in keys if key in self._cache}
        missing = [row for row, key in enumerate(keys) if key not in warps]
        if missing:
            for row, warp in zip(missing, _align(features[missing], template, self.smoothing), strict=True):
                warps[keys[row]] = warp
        if len(self._cache) < _CACHED_WARPS:
            self._cache.update(warps)
        return np.array([warps[key] for key in keys])


def shared_template(curves: Array, gripper_states: Array | None) -> Template:
    """A cached `Template.fit`: every fold, seed and predictor needs the same template."""
    key = curves.shape, _fingerprint(curves), None if gripper_states is None else _fingerprint(gripper_states)
    template = _templates.pop(key, None) or Template.fit(curves, gripper_states)
    _templates[key] = template
    for stale in list(_templates)[:-_CACHED_TEMPLATES]:
        _templates.pop(stale, None)
    return template


def _centred(curves: Array) -> Array:
    """Resample to KNOTS and remove each trajectory's mean, since an offset says nothing about timing."""
    coarse = resample_grid(curves, KNOTS)
    return coarse - coarse.mean(axis=1, keepdims=True)


def _joint_weights(residuals: Array) -> Array:
    """A joint that varies for other reasons than timing, such as a wrist with two postures, counts less."""
    weights = 1 / np.sqrt(residuals + residuals.mean())
    return weights / np.sqrt(residuals @ weights**2)


def _fingerprint(values: Array) -> bytes:
    return sha256(values.tobytes()).digest()
