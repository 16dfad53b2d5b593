"""The operator from known pairs: several regressions, blended by how well each predicts a pair that it did not see."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robofot.data.batch import resample_grid
from robofot.data.trajectory import Array
from robofot.retarget.coupling import folds
from robofot.retarget.operator import READ_KNOTS, ShapeOperator

_STEEPNESS = 2.0
_RIDGE = 0.005  # of the source's variance
_POOLING = 0.8  # of a joint's log error, that comes from all joints
_WINDOW = 0.1  # of the duration, over which an operator that varies with phase is fitted
Expert = Callable[[Array, Array], ShapeOperator]


def _mean_only(source: Array, target: Array) -> ShapeOperator:
    (count, length, inputs), outputs = source.shape, target.shape[2]
    matrix, reads = np.zeros((length, outputs, inputs)), np.zeros((count, 1, READ_KNOTS * inputs))
    return ShapeOperator(source.mean(axis=0), target.mean(axis=0), matrix, reads, target - target.mean(axis=0))


def _whole_curves(knots: slice, source: Array, target: Array) -> ShapeOperator:
    """Ridge regression on the source's poses at these of its READ_KNOTS phases."""
    departures = resample_grid(source - source.mean(axis=0), READ_KNOTS)
    points = np.zeros_like(departures)
    points[:, knots] = departures[:, knots]
    ridge = _RIDGE * np.mean(departures**2) * departures[0, knots].size + 1e-300
    points = points.reshape(len(source), -1)
    reads = np.linalg.solve(points @ points.T + ridge * np.eye(len(points)), points)
    return replace(_mean_only(source, target), reads=reads[:, None])


def _by_sample(width: float | None, source: Array, target: Array) -> ShapeOperator:
    """One matrix between the departures at each phase: for all phases, or for those within `width`."""
    x, y = source - source.mean(axis=0), target - target.mean(axis=0)
    moments = [np.einsum("nla,nlb->lab", x, side) for side in (x, y)]
    gram, cross = (
        gaussian_filter1d(it, width * len(it), axis=0) if width else it.mean(axis=0, keepdims=True) for it in moments
    )
    damping = (_RIDGE * np.einsum("laa->", gram) / gram[..., 0].size + 1e-300) * np.eye(x.shape[2])
    base = _mean_only(source, target)
    return replace(base, matrix=base.matrix + np.linalg.solve(gram + damping, cross).transpose(0, 2, 1))


def _shared(prior: Array, source: Array, target: Array) -> ShapeOperator:
    """One matrix and one offset for all samples, so the mean motion is evidence too."""
    x, y = (side.reshape(-1, side.shape[2]) for side in (source, target))
    x, y, middle = x - x.mean(axis=0), y - y.mean(axis=0), (x.mean(axis=0), y.mean(axis=0))
    damping = (_RIDGE**2 * (x**2).sum() / x.shape[1] + 1e-300) * np.eye(x.shape[1])
    matrix = prior + np.linalg.solve(x.T @ x + damping, x.T @ (y - x @ prior.T)).T
    base = _mean_only(source, target)
    return replace(base, centre=middle[1] + (base.origin - middle[0]) @ matrix.T, matrix=base.matrix + matrix)


def _experts(prior: Array) -> Iterator[Expert]:
    yield _mean_only
    yield partial(_shared, prior)
    yield from (partial(_by_sample, width) for width in (None, _WINDOW))
    yield partial(_whole_curves, slice(None))
    yield partial(_whole_curves, slice(-1, None))  # where a motion gets to often says most


def regress(source: Array, target: Array, prior: Array) -> tuple[ShapeOperator, Array]:
    """For two or more pairs of (T, d) shapes: the operator, and its left-out predictions (m, T, dt)."""
    experts = list(_experts(prior))
    predicted = np.empty((len(experts), *target.shape))
    for kept, held in folds(len(target)):
        predicted[:, held] = [expert(source[kept], target[kept])(source[held]) for expert in experts]
    errors = ((predicted - target) ** 2).mean(axis=(1, 2)) + 1e-12 * target.var() + 1e-300
    logs = (1 - _POOLING) * np.log(errors) + _POOLING * np.log(errors.sum(axis=1, keepdims=True))
    weights = np.exp(-_STEEPNESS * (logs - logs.min(axis=0)))
    weights /= weights.sum(axis=0)
    fitted = [expert(source, target) for expert in experts]
    blend = replace(
        fitted[0],
        centre=np.einsum("et,elt->lt", weights, [it.centre for it in fitted]),
        matrix=np.einsum("et,elts->lts", weights, [it.matrix for it in fitted]),
        reads=np.einsum("et,erf->rtf", weights, [it.reads[:, 0] for it in fitted]),
    )
    return blend, np.einsum("et,emlt->mlt", weights, predicted)
