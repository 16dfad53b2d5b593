"""MotionFOT's operator on shapes, and its two data-driven parts.

Where trust is low, it falls back on a blend of the demonstrations. Known pairs determine it by regression.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import linear_sum_assignment

from robofot.data.trajectory import Array, resample_grid
from robofot.data.warps import sample_smoothly
from robofot.fot.operator import Affine, nearest_orthogonal
from robofot.retarget.coupling import folds

COARSE_KNOTS = 50  # the phases at which a whole source motion is sampled for projection
_RIDGE = 0.005  # of the source's variance, in the regressions on pairs
_WINDOW = 0.1  # of the duration, over which a regression that varies with phase is fitted
_ERROR_EXPONENT = 2.0  # a regression's weight falls with this power of its held-out error
_POOLING = 0.8  # the share of a joint's log error that is taken from all joints together


@dataclass(frozen=True, eq=False)
class DemoBlend:
    """A linear map from a source motion's deviation from the mean to a blend of the demonstrations.

    `projections` give the motion's score on each of the demonstrations' r principal components.
    """

    demos: Array  # (m, T, dt)
    projections: Array  # (r, COARSE_KNOTS · ds)
    loadings: Array  # (r, m)

    @classmethod
    def of(cls, source: Array, matrix: Array, demos: Array, rounds: int = 0) -> "DemoBlend":
        """The Gaussian optimal transport map from the source, mapped by `matrix`, to the demonstrations.

        Each of the `rounds` then assigns the motions to the demonstrations in equal shares, and rotates the components
        toward that assignment.
        """
        scores, sizes, axes = _principal_components(source)
        demo_scores, demo_sizes, demo_axes = _principal_components(demos)
        mapped_axes = (sizes[:, None] * axes).reshape(-1, COARSE_KNOTS, source.shape[2]) @ matrix.T
        rotation = _best_rotation(mapped_axes.reshape(len(sizes), demo_axes.shape[1]) @ demo_axes.T * demo_sizes)
        repeated = np.arange(max(len(source), len(demos))) % len(demos)
        slots = (demo_scores * demo_sizes**2)[repeated]
        for _ in range(rounds):
            rows, assigned = linear_sum_assignment(scores @ rotation @ slots.T, maximize=True)
            rotation = _best_rotation(scores[rows].T @ slots[assigned])
        projections = rotation.T @ (axes / sizes[:, None]) * np.sqrt(len(source))
        return cls(demos, projections, demo_scores.T / np.sqrt(len(demos)))

    def components(self, values: Array) -> Array:
        """The components (r, ...) of any values (m, ...) that belong to the demonstrations."""
        return np.tensordot(self.loadings, values - values.mean(axis=0), axes=1)


def _principal_components(curves: Array) -> tuple[Array, Array, Array]:
    """Unit-length scores (n, r), singular values (r,) and axes (r, features), without directions of rounding error."""
    coarse = resample_grid(curves, COARSE_KNOTS).reshape(len(curves), -1)
    scores, sizes, axes = np.linalg.svd(coarse - coarse.mean(axis=0), full_matrices=False)
    kept = sizes > max(1e-6 * sizes[0], 1e-12 * np.linalg.norm(coarse))
    return scores[:, kept], sizes[kept], axes[kept]


def _best_rotation(overlap: Array) -> Array:
    # Where the overlap has no preference, the source's largest components go to the target's largest.
    tie_break = 1e-6 * (np.abs(overlap).max(initial=0) or 1) * np.eye(len(overlap), overlap.shape[1])
    return nearest_orthogonal(overlap + tie_break)


@dataclass(frozen=True, eq=False)
class ShapeOperator:
    """y(s) = centre(s) + matrix(s)·(x(s) − origin(s)) + Σ_r ⟨projections_r, x − origin⟩·components_r(s).

    The matrix acts sample by sample. The sum depends on the whole motion, and adds the demonstrations' deviations
    from their mean.
    """

    origin: Array  # (T, ds)
    centre: Array  # (T, dt)
    matrix: Array  # (T, dt, ds)
    projections: Array  # (r, 1 or dt, COARSE_KNOTS · ds)
    components: Array  # (r, T, dt)
    STORED_AS: ClassVar = {"projections": "reads", "components": "writes"}

    @classmethod
    def constant(cls, matrix: Array, length: int) -> "ShapeOperator":
        """One (dt, ds) matrix at all `length` phases."""
        outputs, inputs = matrix.shape
        return cls(
            origin=np.zeros((length, inputs)),
            centre=np.zeros((length, outputs)),
            matrix=np.tile(matrix, (length, 1, 1)),
            projections=np.zeros((0, 1, COARSE_KNOTS * inputs)),
            components=np.zeros((0, length, outputs)),
        )

    @classmethod
    def from_affine(cls, affine: Affine, source: Array, blend: DemoBlend, trust: Array) -> "ShapeOperator":
        """trust · `affine` + (1 − trust) · `blend`, for `trust` (T, dt)."""
        origin = source.mean(axis=0)
        operator = replace(cls.constant(affine.operator, len(origin)), origin=origin, centre=affine(origin))
        return operator.with_fallback(source, blend, trust)

    def with_fallback(self, source: Array, blend: DemoBlend, trust: Array) -> "ShapeOperator":
        """trust · this + (1 − trust) · `blend`, for `trust` (T, dt) and the `source` that the blend was fitted to."""
        fallback = replace(
            self,
            centre=blend.demos.mean(axis=0),
            matrix=np.zeros_like(self.matrix),
            projections=blend.projections[:, None].repeat(self.projections.shape[1], axis=1),
            components=blend.components(blend.demos),
        )
        bias = fallback(source.mean(axis=0)[None])[0] - fallback.centre  # 0 if the origin is the source's mean
        return replace(
            self,
            centre=trust * self.centre + (1 - trust) * (fallback.centre - bias),
            matrix=trust[..., None] * self.matrix,
            projections=np.concatenate([self.projections, fallback.projections]),
            components=np.concatenate([trust * self.components, (1 - trust) * fallback.components]),
        )

    def __call__(self, shapes: Array) -> Array:
        """(n, T, ds) to (n, T, dt)."""
        scores = np.broadcast_to(self.scores(shapes), (len(shapes), len(self.components), self.centre.shape[1]))
        local = np.einsum("lts,nls->nlt", self.matrix, shapes - self.origin, optimize=True)
        return self.centre + local + np.einsum("nrt,rlt->nlt", scores, self.components, optimize=True)

    def scores(self, shapes: Array) -> Array:
        """The weight of each component for (n, T, ds) shapes: (n, r, 1 or dt)."""
        deviations = resample_grid(shapes - self.origin, COARSE_KNOTS).reshape(len(shapes), -1)
        return np.tensordot(deviations, self.projections, axes=(1, 2))

    def at(self, phase: Array, values: Array, scores: Array) -> Array:
        """One mapped motion (L, dt) at any L phases, from the source's `values` (L, ds) there and its `scores`."""

        def sampled(field: Array) -> Array:
            flat = sample_smoothly(field.reshape(1, len(field), -1), phase[None])[0]
            return flat.reshape(len(phase), *field.shape[1:])

        centre = self.centre + (scores[:, None] * self.components).sum(axis=0)
        return sampled(centre) + np.einsum("lts,ls->lt", sampled(self.matrix), values - sampled(self.origin))

    def effective_matrix(self, shapes: Array) -> Array:
        """The one (dt, ds) matrix that best approximates this operator on the deviations of `shapes`."""
        mapped = self(shapes)
        inputs, outputs = _samples(shapes - shapes.mean(axis=0)), _samples(mapped - mapped.mean(axis=0))
        return np.linalg.lstsq(inputs, outputs, rcond=1e-2)[0].T


def regress_pairs(source: Array, target: Array, prior: Array) -> tuple[ShapeOperator, Array]:
    """The operator for two or more pairs of (T, d) shapes, and its held-out predictions (m, T, dt).

    It is an average of several regressions, weighted joint by joint by their held-out errors.
    """
    regressions = _regressions(prior)
    predicted = np.empty((len(regressions), *target.shape))
    for train, held in folds(len(target)):
        predicted[:, held] = [regress(source[train], target[train])(source[held]) for regress in regressions]
    errors = ((predicted - target) ** 2).mean(axis=(1, 2)) + 1e-12 * target.var() + 1e-300
    log_errors = (1 - _POOLING) * np.log(errors) + _POOLING * np.log(errors.sum(axis=1, keepdims=True))
    weights = np.exp(-_ERROR_EXPONENT * (log_errors - log_errors.min(axis=0)))
    weights /= weights.sum(axis=0)
    fitted = [regress(source, target) for regress in regressions]
    average = replace(
        fitted[0],
        centre=np.einsum("et,elt->lt", weights, [it.centre for it in fitted]),
        matrix=np.einsum("et,elts->lts", weights, [it.matrix for it in fitted]),
        projections=np.einsum("et,erf->rtf", weights, [it.projections[:, 0] for it in fitted]),
    )
    return average, np.einsum("et,emlt->mlt", weights, predicted)


def _regressions(prior: Array) -> list[Callable[[Array, Array], ShapeOperator]]:
    return [
        _mean_only,
        partial(_on_samples, prior),
        partial(_on_deviations, None),
        partial(_on_deviations, _WINDOW),
        partial(_on_whole_motions, slice(None)),
        partial(_on_whole_motions, slice(-1, None)),  # the final pose is often the most informative
    ]


def _mean_only(source: Array, target: Array) -> ShapeOperator:
    count, length, inputs = source.shape
    return ShapeOperator(
        origin=source.mean(axis=0),
        centre=target.mean(axis=0),
        matrix=np.zeros((length, target.shape[2], inputs)),
        projections=np.zeros((count, 1, COARSE_KNOTS * inputs)),
        components=target - target.mean(axis=0),
    )


def _on_samples(prior: Array, source: Array, target: Array) -> ShapeOperator:
    """One matrix and one offset for all samples, so the mean motion is evidence too."""
    source_mean, target_mean = _samples(source).mean(axis=0), _samples(target).mean(axis=0)
    x, y = _samples(source) - source_mean, _samples(target) - target_mean
    ridge = (_RIDGE**2 * (x**2).sum() / x.shape[1] + 1e-300) * np.eye(x.shape[1])
    matrix = prior + np.linalg.solve(x.T @ x + ridge, x.T @ (y - x @ prior.T)).T
    base = _mean_only(source, target)
    return replace(base, centre=target_mean + (base.origin - source_mean) @ matrix.T, matrix=base.matrix + matrix)


def _on_deviations(window: float | None, source: Array, target: Array) -> ShapeOperator:
    """A matrix between the deviations from the mean motions: one for all phases, or one for each `window`."""
    x, y = source - source.mean(axis=0), target - target.mean(axis=0)

    def pooled_product(other: Array) -> Array:
        products = np.einsum("nla,nlb->lab", x, other)
        if window is None:
            return products.mean(axis=0, keepdims=True)
        return gaussian_filter1d(products, window * len(products), axis=0)

    gram, cross = pooled_product(x), pooled_product(y)
    ridge = (_RIDGE * np.einsum("laa->", gram) / gram[..., 0].size + 1e-300) * np.eye(x.shape[2])
    base = _mean_only(source, target)
    return replace(base, matrix=base.matrix + np.linalg.solve(gram + ridge, cross).transpose(0, 2, 1))


def _on_whole_motions(knots: slice, source: Array, target: Array) -> ShapeOperator:
    """Ridge regression of the whole target motion on the source's poses at these of its COARSE_KNOTS phases."""
    deviations = resample_grid(source - source.mean(axis=0), COARSE_KNOTS)
    points = np.zeros_like(deviations)
    points[:, knots] = deviations[:, knots]
    ridge = _RIDGE * np.mean(deviations**2) * deviations[0, knots].size + 1e-300
    points = points.reshape(len(source), -1)
    projections = np.linalg.solve(points @ points.T + ridge * np.eye(len(points)), points)
    return replace(_mean_only(source, target), projections=projections[:, None])


def _samples(shapes: Array) -> Array:
    return shapes.reshape(-1, shapes.shape[2])
