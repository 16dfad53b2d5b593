"""Bases on [0, 1], each orthonormal under the uniform measure, and coefficients in them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from robofot.curves.batch import Batch
from robofot.curves.trajectory import Array, interpolate
from robofot.errors import check_choice

_FPCA_SPLINES = 64
_FPCA_CURVES = 2000
# Below this eigenvalue of the sampled Gram matrix, least squares could swing between the samples.
_RESOLVED = 0.25


def _cosine(phase: Array, size: int) -> Array:
    return np.cos(np.pi * np.outer(phase, np.arange(size)))


def _splines(phase: Array, size: int, degree: int = 3) -> Array:
    degree = min(degree, size - 1)
    knots = np.r_[np.zeros(degree), np.linspace(0, 1, size - degree + 1), np.ones(degree)]
    return BSpline.design_matrix(np.clip(phase, 0, 1), knots, degree).toarray()


def _hats(phase: Array, size: int) -> Array:
    return _splines(phase, size, degree=1)


def _hermite_functions(phase: Array, size: int) -> Array:
    """Eigenfunctions of the Gaussian kernel, scaled so that the last one oscillates up to both ends."""
    x = (2 * phase - 1) * max(np.sqrt(2 * size + 1) - 1.5, 0.5)
    columns = [np.zeros_like(x), np.exp(-(x**2) / 2)]
    for k in range(1, size):
        columns.append(np.sqrt(2 / k) * x * columns[-1] - np.sqrt((k - 1) / k) * columns[-2])
    return np.stack(columns[1:], axis=1)


def _hermite_polynomials(phase: Array, size: int) -> Array:
    # Orthonormalising Hermite's polynomials on an interval gives Legendre's, whose recurrence is stable.
    return legendre.legvander(2 * phase - 1, size - 1)


_FAMILIES: dict[str, Callable[[Array, int], Array]] = {
    "cosine": _cosine,
    "bspline": _splines,
    "gaussian": _hermite_functions,
    "hermite": _hermite_polynomials,
    "samples": _hats,
}
BASES = (*_FAMILIES, "fpca")


@cache
def _quadrature(size: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on panels fine enough for `size` functions."""
    nodes, weights = legendre.leggauss(8)
    panels = max(128, 4 * size)
    phase = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return phase.ravel(), np.tile(weights / 2 / panels, panels)


@cache
def _orthonormaliser(family: str, size: int) -> Array:
    phase, weights = _quadrature(size)
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * _FAMILIES[family](phase, size), mode="r")
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal functions: a family's raw functions times `mixing`, (raw, size)."""

    family: str
    mixing: Array

    @property
    def size(self) -> int:
        return self.mixing.shape[1]

    def __call__(self, phase: Array) -> Array:
        """The functions at `phase` in [0, 1]: (T, size)."""
        return _FAMILIES[self.family](phase, len(self.mixing)) @ self.mixing

    def _projector(self, phase: Array) -> Array:
        """The (size, T) matrix from samples at `phase` to coefficients."""
        steps = np.diff(phase)
        design = self(phase)
        weighted = design.T * (np.r_[steps, 0] + np.r_[0, steps]) / 2
        gram = weighted @ design
        if np.linalg.eigvalsh(gram)[0] > _RESOLVED:
            return np.linalg.solve(gram, weighted)
        # Too few samples, or a gap: project the broken line through the samples instead.
        nodes, weights = _quadrature(len(self.mixing))
        place = interpolate(nodes, phase, np.arange(len(phase), dtype=float)[:, None])[:, 0]
        left = np.minimum(place.astype(int), len(phase) - 2)
        fine = self(nodes) * weights[:, None]
        projector = np.zeros((len(phase), self.size))
        np.add.at(projector, left, fine * (1 - (place - left))[:, None])
        np.add.at(projector, left + 1, fine * (place - left)[:, None])
        return projector.T

    def coefficients(self, curves: Batch) -> Array:
        """Each curve's coefficients from its own sample times: (n, d, size)."""
        if curves.array is not None:
            return curves.array.transpose(0, 2, 1) @ self._projector(np.linspace(0, 1, curves.length)).T
        return np.stack([(self._projector(curve.phase) @ curve.positions).T for curve in curves.trajectories])


def make_basis(kind: str, size: int, curves: Batch | None = None) -> Basis:
    """A named basis; "fpca" is estimated from `curves`, with all joints pooled."""
    check_choice("basis", kind, BASES)
    if kind != "fpca":
        return Basis(kind, _orthonormaliser(kind, size))
    assert curves is not None
    splines = make_basis("bspline", max(_FPCA_SPLINES, size))
    scores = splines.coefficients(curves.thinned(_FPCA_CURVES)).reshape(-1, splines.size)
    moments = scores.T @ scores
    # Where the data run out of directions, a faint smooth prior orders the rest.
    nodes, weights = _quadrature(splines.size)
    smooth = (splines(nodes).T * weights) @ _cosine(nodes, splines.size) / np.arange(1, splines.size + 1)
    axes = np.linalg.eigh(moments / (np.trace(moments) or 1) + 1e-9 * smooth @ smooth.T)[1][:, ::-1][:, :size]
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(size)])
    return Basis("bspline", splines.mixing @ axes)
