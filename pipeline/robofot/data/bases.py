"""Bases on [0, 1], each orthonormal under the uniform measure, and coefficients in them.

A domain of curves: the way from recordings to coefficient vectors, and back.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.fft import dct, idct
from scipy.interpolate import BSpline, PchipInterpolator
from scipy.ndimage import uniform_filter1d

from robofot.data.batch import Batch
from robofot.data.trajectory import Array, Trajectory, interpolate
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


_DETAIL_SAMPLES = 400
_DETAIL_CURVES = 500
_DETAIL_RIDGE = 1e-5
_DURATION_REACH = 2.5  # standard deviations of the log duration


def _wiener_gains(spectra: Array, curves: Array) -> Array:
    """What to keep of each frequency and joint of the (n, T, d) `spectra`, given the white noise in `curves`."""
    if curves.shape[1] < 8:
        return np.ones(spectra.shape[1:])
    # Fourth differences cancel smooth motion, and their median ignores a few sharp moves.
    rough = np.abs(np.diff(curves[:100], 4, axis=1))
    noise = (np.median(rough, axis=(0, 1)) / 0.6745) ** 2 / 70
    power = uniform_filter1d(np.einsum("ntd,ntd->td", spectra, spectra) / len(spectra), 9, axis=0)
    return np.clip(1 - 2 * noise / np.maximum(power, 1e-200), 0, 1)


@dataclass(frozen=True, eq=False)
class CurveSpace:
    """What a map keeps of one side.

    A truncated basis rings beside every sharp move. So decoding adds back the part of the fitted curves
    that the basis misses, regressed on their coefficients: a mix of coefficients then decodes to the same
    mix of whole curves, which rests wherever they all rest.
    """

    basis: Basis
    joints: Sequence[str]
    timed: bool
    simulated: bool
    length: int
    rate: float
    log_duration: Sequence[float]  # mean and standard deviation
    detail_mean: Array  # (samples, d); empty when detail is off
    detail_slope: Array  # (d * size, samples * d)

    @classmethod
    def fit(cls, curves: Batch, kind: str, size: int, detail: bool) -> tuple["CurveSpace", Array]:
        """The space of `curves`, and their coefficient vectors (n, d * size)."""
        basis = make_basis(kind, size, curves)
        vectors = basis.coefficients(curves).reshape(len(curves), -1)
        mean: Array = np.zeros((0, 0))
        slope = mean
        if detail:
            chosen = np.linspace(0, len(curves) - 1, min(len(curves), _DETAIL_CURVES)).astype(int)
            samples = min(curves.length, _DETAIL_SAMPLES) if curves.timed else curves.length
            mean, slope = _fit_detail(basis, vectors[chosen], curves.take(chosen).grid(samples))
        logs = np.log(curves.durations)
        duration = float(logs.mean()), float(logs.std())
        facts = curves.joints, curves.timed, curves.simulated, curves.length, curves.rate, duration
        return cls(basis, *facts, mean, slope), vectors

    def encode(self, curves: Batch) -> Array:
        return self.basis.coefficients(curves).reshape(len(curves), -1)

    def decode(self, vectors: Array, phase: Array) -> Array:
        """Curves at `phase` in [0, 1]: (n, len(phase), d)."""
        if not self.detail_mean.size:
            return _expand(self.basis, vectors, phase)
        grid = np.linspace(0, 1, len(self.detail_mean))
        curves = _expand(self.basis, vectors, grid) + self.detail_mean
        curves += (vectors @ self.detail_slope).reshape(curves.shape)
        if np.array_equal(grid, phase):
            return curves
        return PchipInterpolator(grid, curves, axis=1)(phase)

    def durations_from(self, origin: "CurveSpace", durations: Array) -> Array:
        """Durations here that are as unusual as `durations` are in `origin`."""
        if not self.timed:
            return durations
        mean, deviation = origin.log_duration
        scores = (np.log(durations) - mean) / deviation if deviation > 1e-6 else np.zeros(len(durations))
        scores = np.clip(scores, -_DURATION_REACH, _DURATION_REACH)
        return np.exp(self.log_duration[0] + self.log_duration[1] * scores)

    def trajectory(self, vector: Array, like: Trajectory, duration: float, phase: Array | None) -> Trajectory:
        if phase is None:
            count = round(duration * self.rate) + 1 if self.timed else self.length
            phase = np.linspace(0, 1, max(count, 2))
        positions = self.decode(vector[None], phase)[0]
        return Trajectory(like.name, phase * duration, positions, self.joints, like.simulated or self.simulated)

    def to_parts(self, prefix: str) -> tuple[dict[str, Any], dict[str, Array]]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values |= {"basis": self.basis.family, "mixing": self.basis.mixing}
        arrays = {prefix + key: value for key, value in values.items() if isinstance(value, np.ndarray)}
        return {key: value for key, value in values.items() if prefix + key not in arrays}, arrays

    @classmethod
    def from_parts(cls, prefix: str, facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> "CurveSpace":
        rebuilt: dict[str, Any] = {key: arrays[prefix + key] for key in ("detail_mean", "detail_slope")}
        rebuilt |= {"basis": Basis(facts["basis"], arrays[prefix + "mixing"]), "joints": tuple(facts["joints"])}
        return cls(**{**facts, **rebuilt})


def _expand(basis: Basis, vectors: Array, phase: Array) -> Array:
    values = vectors.reshape(-1, basis.size) @ basis(phase).T
    return values.reshape(len(vectors), -1, len(phase)).transpose(0, 2, 1)


def _fit_detail(basis: Basis, vectors: Array, curves: Array) -> tuple[Array, Array]:
    missed = dct(curves - _expand(basis, vectors, np.linspace(0, 1, curves.shape[1])), axis=1, norm="ortho")
    gains, centre = _wiener_gains(missed, curves), vectors.mean(axis=0)
    centred, mean = vectors - centre, missed.mean(axis=0)
    gram = centred.T @ centred
    ridge = _DETAIL_RIDGE * np.trace(gram) + 1e-16 * (centre @ centre) + 1e-200
    slope = np.linalg.solve(gram + ridge * np.eye(len(gram)), centred.T @ (missed - mean).reshape(len(curves), -1))
    # The filter is linear, so it can act on the regression in place of every curve.
    slope = idct(slope.reshape(-1, *gains.shape) * gains, axis=1, norm="ortho").reshape(slope.shape)
    return idct(mean * gains, axis=0, norm="ortho") - (centre @ slope).reshape(gains.shape), slope
