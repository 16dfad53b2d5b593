"""Orthonormal function bases on [0, 1], and the encoding of curves as coefficient vectors for FOT."""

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
from robofot.data.statistics import MAX_DURATION_SIGMAS
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.errors import check_choice

_FPCA_SPLINES = 64  # the size of the B-spline basis in which principal components are computed
_FPCA_CURVES = 2000  # at most this many curves estimate them
_FPCA_PRIOR = 1e-9  # the weight of a smoothness prior, which orders the components where the data have no variance
# Below this eigenvalue of the sampled Gram matrix, least squares could swing between the samples.
_MIN_GRAM_EIGENVALUE = 0.25
_DETAIL_SAMPLES, _DETAIL_CURVES = 400, 500  # bound the size of the regression for what a basis misses
_DETAIL_RIDGE = 1e-5  # of that regression, relative to the trace of its Gram matrix
_NOISE_CURVES = 100  # at most this many curves estimate the noise
_NORMAL_MAD = 0.6745  # the median absolute value of a standard normal variable
_FOURTH_DIFFERENCE_VARIANCE = 70  # of unit white noise: 1 + 16 + 36 + 16 + 1
_SPECTRUM_SMOOTHING = 9  # frequencies over which the power is averaged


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
    """The matrix that makes a family's first `size` functions orthonormal under the uniform measure."""
    phase, weights = _quadrature(size)
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * _FAMILIES[family](phase, size), mode="r")
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal functions: the raw functions of a family times `mixing`, (raw functions, size)."""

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
        if np.linalg.eigvalsh(gram)[0] > _MIN_GRAM_EIGENVALUE:
            return np.linalg.solve(gram, weighted)
        # Too few samples, or a gap: project the piecewise linear interpolant instead.
        nodes, weights = _quadrature(len(self.mixing))
        index = interpolate(nodes, phase, np.arange(len(phase), dtype=float)[:, None])[:, 0]
        left = np.minimum(index.astype(int), len(phase) - 2)
        fine = self(nodes) * weights[:, None]
        projector = np.zeros((len(phase), self.size))
        np.add.at(projector, left, fine * (1 - (index - left))[:, None])
        np.add.at(projector, left + 1, fine * (index - left)[:, None])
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
    nodes, weights = _quadrature(splines.size)
    smooth = (splines(nodes).T * weights) @ _cosine(nodes, splines.size) / np.arange(1, splines.size + 1)
    regularised = moments / (np.trace(moments) or 1) + _FPCA_PRIOR * smooth @ smooth.T
    axes = np.linalg.eigh(regularised)[1][:, ::-1][:, :size]
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(size)])
    return Basis("bspline", splines.mixing @ axes)


@dataclass(frozen=True, eq=False)
class CurveSpace:
    """The source's or the target's function space: how its curves are encoded, decoded and timed.

    A truncated basis rings beside every sharp move. So decoding adds the "detail": the residual of the fitted curves,
    regressed on their coefficients. A mix of coefficients then decodes to the same mix of whole curves, which is at
    rest wherever they all are.
    """

    basis: Basis
    joints: Sequence[str]
    timed: bool
    simulated: bool
    length: int  # the median number of samples
    rate: float  # Hz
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
        log_durations = np.log(curves.durations)
        space = cls(
            basis=basis,
            joints=curves.joints,
            timed=curves.timed,
            simulated=curves.simulated,
            length=curves.length,
            rate=curves.rate,
            log_duration=(float(log_durations.mean()), float(log_durations.std())),
            detail_mean=mean,
            detail_slope=slope,
        )
        return space, vectors

    def encode(self, curves: Batch) -> Array:
        """Coefficient vectors, (n, d * size)."""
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
        """Map durations from `origin` to this space, keeping the z-score of their logarithm."""
        if not self.timed:
            return durations
        mean, deviation = origin.log_duration
        scores = (np.log(durations) - mean) / deviation if deviation > 1e-6 else np.zeros(len(durations))
        scores = np.clip(scores, -MAX_DURATION_SIGMAS, MAX_DURATION_SIGMAS)
        return np.exp(self.log_duration[0] + self.log_duration[1] * scores)

    def trajectory(self, vector: Array, like: Trajectory, duration: float, phase: Array | None) -> Trajectory:
        """Decode one vector under the name of `like`: at `phase`, or by default at this space's sample rate."""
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
    """Ridge regression of the denoised residuals of (n, T, d) curves on their coefficients: intercept and slope."""
    residuals = curves - _expand(basis, vectors, np.linspace(0, 1, curves.shape[1]))
    spectra = dct(residuals, axis=1, norm="ortho")
    gains = _wiener_gains(spectra, curves)
    mean_vector, mean_spectrum = vectors.mean(axis=0), spectra.mean(axis=0)
    centred = vectors - mean_vector
    gram = centred.T @ centred
    ridge = _DETAIL_RIDGE * np.trace(gram) + 1e-16 * (mean_vector @ mean_vector) + 1e-200  # positive for equal curves
    responses = (spectra - mean_spectrum).reshape(len(curves), -1)
    slope = np.linalg.solve(gram + ridge * np.eye(len(gram)), centred.T @ responses)
    # The filter is linear, so it can act on the regression instead of on every curve.
    slope = idct(slope.reshape(-1, *gains.shape) * gains, axis=1, norm="ortho").reshape(slope.shape)
    intercept = idct(mean_spectrum * gains, axis=0, norm="ortho") - (mean_vector @ slope).reshape(gains.shape)
    return intercept, slope


def _wiener_gains(spectra: Array, curves: Array) -> Array:
    """The gain (T, d) for each frequency and joint of the (n, T, d) `spectra`, given the white noise in `curves`."""
    if curves.shape[1] < 8:  # too short to estimate the noise
        return np.ones(spectra.shape[1:])
    # Fourth differences cancel smooth motion, and their median ignores a few sharp moves.
    differences = np.abs(np.diff(curves[:_NOISE_CURVES], 4, axis=1))
    noise = (np.median(differences, axis=(0, 1)) / _NORMAL_MAD) ** 2 / _FOURTH_DIFFERENCE_VARIANCE
    power = uniform_filter1d(np.einsum("ntd,ntd->td", spectra, spectra) / len(spectra), _SPECTRUM_SMOOTHING, axis=0)
    return np.clip(1 - 2 * noise / np.maximum(power, 1e-200), 0, 1)
