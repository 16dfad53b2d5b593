"""Splitting curves into a shape and a time warp.

A warp is kept as the logarithm of its speed. That space is linear: any mix of warps is again a warp.

A set's typical course, against which any curve of its kind can be timed.
"""

from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from robofot.data.batch import resample_grid
from robofot.data.trajectory import Array

KNOTS = 100
_FINE = 3  # the search moves in thirds of a knot, at speeds from 1/3 to 8/3
_MOVES = np.arange(1, 9)
_STIFFNESS = 0.03
FINEST_WARP = 3.0  # knots
_CATMULL_ROM = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
_AT_ONCE = 64  # curves; each needs a quarter of a megabyte


def sample_smoothly(curves: Array, phase: Array) -> Array:
    """Each of the (n, T, d) curves at its own row of `phase` (n, L), by Catmull-Rom interpolation."""
    place = np.clip(phase, 0, 1) * (curves.shape[1] - 1)
    left = np.minimum(place.astype(int), curves.shape[1] - 2)
    before, after = 2 * curves[:, :1] - curves[:, 1:2], 2 * curves[:, -1:] - curves[:, -2:-1]
    padded = np.concatenate([before, curves, after], axis=1)
    first = left + padded.shape[1] * np.arange(len(curves))[:, None]
    around = padded.reshape(-1, curves.shape[2]).take(first[..., None] + np.arange(4), axis=0)
    t = place - left
    weights = np.stack([np.ones_like(t), t, t * t, t * t * t], axis=-1) @ _CATMULL_ROM
    return (weights[..., None, :] @ around)[..., 0, :]


def warps_of(log_speeds: Array, length: int) -> Array:
    """The time, in [0, 1], at which each curve passes `length` evenly spaced points of its shape."""
    steps = resample_grid(np.exp(log_speeds)[..., None], max(length - 1, 2))[..., 0]
    times = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    return resample_grid((times / times[:, -1:])[..., None], length)[..., 0]


def unregister(shapes: Array, log_speeds: Array, length: int) -> Array:
    """Curves of `length` samples that pass through `shapes` with the given timing."""
    fine = np.linspace(0, 1, 8 * KNOTS)  # coarse knots would put steps into the velocity
    times = np.linspace(0, 1, length)
    phase = [np.interp(times, warp, fine) for warp in warps_of(log_speeds, len(fine))]
    return sample_smoothly(shapes, np.array(phase))


def best_log_speeds(curves: Array, template: Array, smoothing: float) -> Array:
    """Dynamic programming over warps, for many curves at once."""
    if len(curves) > _AT_ONCE:
        parts = np.split(curves, range(_AT_ONCE, len(curves), _AT_ONCE))
        return np.concatenate([best_log_speeds(part, template, smoothing) for part in parts])
    fine = resample_grid(curves, _FINE * (KNOTS - 1) + 1)
    bending = _STIFFNESS * np.log(_MOVES / _FINE) ** 2
    fine = np.ascontiguousarray(fine.transpose(1, 0, 2))
    norms, margin = (fine**2).sum(axis=2), _MOVES[-1]
    # totals[knot, margin + place, curve]; the margin stands for the places before the start.
    totals = np.full((len(template), margin + len(fine), len(curves)), np.inf)
    totals[0, margin] = 0
    origins = sliding_window_view(totals, margin, axis=1).transpose(0, 3, 1, 2)  # [knot, longest move first, place]
    for knot, (before, after, point) in enumerate(zip(origins, totals[1:, margin:], template[1:], strict=False), 1):
        # Only these places can be reached from the start, and can still reach the end.
        left, last = len(template) - 1 - knot, len(fine) - 1
        low, high = max(knot, last - margin * left), min(margin * knot, last - left) + 1
        band = (before[:, low:high] + bending[::-1, None, None]).min(axis=0, out=after[low:high])
        band += norms[low:high] - 2 * (fine[low:high].reshape(-1, len(point)) @ point).reshape(band.shape)
    place = np.full(len(curves), totals.shape[1] - 1)
    moves = []
    for before in totals[-2::-1]:
        options = before[place - _MOVES[:, None], np.arange(len(curves))] + bending[:, None]
        moves.append(_MOVES[options.argmin(axis=0)])
        place = place - moves[-1]
    return np.log(gaussian_filter1d(np.array(moves[::-1], dtype=float).T / _FINE, smoothing, axis=1))


def phases_in(template: Array, curves: Array) -> Array:
    """For (n, T, d) curves that are like `template` (T′, d): its phase at KNOTS even times of each, (n, KNOTS)."""
    template, curves = resample_grid(template[None], KNOTS)[0], resample_grid(curves, KNOTS)

    def with_pace(values: Array) -> Array:
        # A gripper acts where the arm rests, so rests should meet rests even where the poses differ.
        pace = np.linalg.norm(np.gradient(gaussian_filter1d(values, 1, axis=-2, mode="nearest"), axis=-2), axis=-1)
        pace = np.sqrt(pace / (pace.mean(axis=-1, keepdims=True) + 1e-300))
        centred = values - values.mean(axis=-2, keepdims=True)
        return np.concatenate(
            [centred / (0.3 * np.sqrt(template.var(axis=0).sum()) + 1e-300), pace[..., None]], axis=-1
        )

    even = np.linspace(0, 1, KNOTS)
    warps = warps_of(best_log_speeds(with_pace(curves), with_pace(template), 1.0), KNOTS)
    return np.array([np.interp(even, warp, even) for warp in warps])


def time_scale(curves: Array) -> float:
    """How many knots the velocity takes to change. A warp with finer detail would make the curves jerky."""
    velocity = np.diff(gaussian_filter1d(resample_grid(curves, KNOTS), 1, axis=1, mode="nearest"), axis=1)
    change = np.sqrt(np.mean(np.diff(velocity, axis=1) ** 2))
    return float(np.clip(np.sqrt(np.mean(velocity**2)) / (change + 1e-300) - 1, FINEST_WARP, 20))


_ROUNDS = 3
_MOST_CURVES = 64
_GRIP_WEIGHT = 3.0  # a gripper in the other state costs as much as a pose that is three usual misfits off
_LEAST_MISFIT = 1e-3  # of the motion's own variance
_MOST_KNOWN = 200
_MOST_RECENT = 64
_recent: dict[object, "Template"] = {}


def _centred(curves: Array) -> Array:
    """Where a motion happens says nothing of its timing."""
    coarse = resample_grid(curves, KNOTS)
    return coarse - coarse.mean(axis=1, keepdims=True)


def _joint_weights(mismatch: Array) -> Array:
    """A joint that differs for other reasons than timing, like a wrist with two postures, counts less."""
    weights = 1 / np.sqrt(mismatch + mismatch.mean())
    return weights / np.sqrt(mismatch @ weights**2)


def shapes_of(curves: Array, log_speeds: Array) -> Array:
    """The (n, T, d) curves with their timing taken out."""
    return sample_smoothly(curves, warps_of(log_speeds, curves.shape[1]))


@dataclass(frozen=True, eq=False)
class Template:
    course: Array  # (KNOTS, d), around its mean
    weights: Array  # (d,)
    grip: Array | None  # (KNOTS,), the gripper's mean state
    smoothing: float  # knots

    @classmethod
    def of_shapes(cls, shapes: Array, grips: Array | None, smoothing: float) -> "Template":
        """From (n, T, d) curves and their (n, T, 1) gripper states, which are aligned already."""
        shapes = _centred(shapes)
        mismatch = shapes.var(axis=0).mean(axis=0) + _LEAST_MISFIT * shapes.var()
        weights = _joint_weights(mismatch) if mismatch.any() else mismatch
        grip = None if grips is None else resample_grid(grips, KNOTS).mean(axis=0)[:, 0]
        return cls(shapes.mean(axis=0), weights, grip, smoothing)

    @classmethod
    def fit(cls, curves: Array, grips: Array | None) -> "Template":
        rows = np.linspace(0, len(curves) - 1, min(len(curves), _MOST_CURVES)).astype(int)
        curves, grips = curves[rows], None if grips is None else grips[rows]
        template = cls.of_shapes(curves, grips, time_scale(curves))
        for _ in range(_ROUNDS if len(curves) > 1 else 0):
            log_speeds = template.log_speeds(curves, grips)
            log_speeds -= log_speeds.mean(axis=0)
            aligned_grips = None if grips is None else shapes_of(grips, log_speeds)
            template = cls.of_shapes(shapes_of(curves, log_speeds), aligned_grips, template.smoothing)
        return template

    @cached_property
    def _known(self) -> dict[bytes, Array]:
        """The timings of the first curves that it met. The curves of a fit are soon pushed too."""
        return {}

    def log_speeds(self, curves: Array, grips: Array | None) -> Array:
        """The timing of (n, T, d) curves, (n, KNOTS − 1). Each curve's depends on no other's."""
        values, course = _centred(curves) * self.weights, self.course * self.weights
        if grips is not None and self.grip is not None:
            values = np.concatenate([values, _GRIP_WEIGHT * resample_grid(grips, KNOTS)], axis=2)
            course = np.column_stack([course, _GRIP_WEIGHT * self.grip])
        keys = [sha256(curve.tobytes()).digest() for curve in values]
        found = {key: self._known[key] for key in keys if key in self._known}
        if new := [row for row, key in enumerate(keys) if key not in found]:
            found |= zip((keys[row] for row in new), best_log_speeds(values[new], course, self.smoothing), strict=True)
        if len(self._known) < _MOST_KNOWN:
            self._known.update(found)
        return np.array([found[key] for key in keys])


def shared_template(curves: Array, grips: Array | None) -> Template:
    """`Template.fit`, done once for a set: each fold, seed and predictor would ask for the same again."""
    key = curves.shape, sha256(curves.tobytes()).digest(), None if grips is None else sha256(grips.tobytes()).digest()
    template = _recent.pop(key, None) or Template.fit(curves, grips)
    _recent[key] = template
    for old in list(_recent)[:-_MOST_RECENT]:
        _recent.pop(old, None)
    return template
