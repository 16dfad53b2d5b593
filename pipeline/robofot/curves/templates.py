"""A set's typical course, against which any curve of its kind can be timed."""

from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256

import numpy as np

from robofot.curves.batch import resample_grid
from robofot.curves.registration import KNOTS, best_log_speeds, sample_smoothly, time_scale, warps_of
from robofot.curves.trajectory import Array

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


def _joint_weights(misfit: Array) -> Array:
    """A joint that differs for other reasons than timing, like a wrist with two postures, counts less."""
    weights = 1 / np.sqrt(misfit + misfit.mean())
    return weights / np.sqrt(misfit @ weights**2)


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
        misfit = shapes.var(axis=0).mean(axis=0) + _LEAST_MISFIT * shapes.var()
        weights = _joint_weights(misfit) if misfit.any() else misfit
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
