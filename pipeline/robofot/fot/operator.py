"""FOT's operator Λ: its update for a fixed coupling, its prior Λ₀, and its initial guesses.

Coefficient vectors are ordered joint by joint: K₁ numbers for a source curve, and K₂ for a target curve.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from robofot.data.bases import CurveSpace
from robofot.data.trajectory import Array
from robofot.errors import SettingError

PRIORS = ("zero", "identity", "moments")
INITS = ("auto", "moments", "axes", "identity", "random")
_GRADIENT_STEPS = 100  # for each coupling
_MAX_RELATIVE_RATE = 1.9  # gradient descent diverges from 2 over the Lipschitz constant
_QUADRATURE_POINTS = 2000  # for the inner products between two bases


@dataclass(frozen=True, eq=False)
class Affine:
    """The map a ↦ operator · a + intercept, with operator (K₂, K₁)."""

    operator: Array
    intercept: Array

    def __call__(self, points: Array) -> Array:
        return points @ self.operator.T + self.intercept


@dataclass(frozen=True, eq=False)
class Moments:
    """The sufficient statistics of a coupling π for the operator step, with target coefficients B."""

    source_mass: Array  # π1, (n,)
    target_mass: Array  # πᵀ1, (m,)
    weighted_targets: Array  # πB, (n, K₂)
    precision: float = 1e-12  # the relative rounding error of the masses

    @classmethod
    def of(cls, coupling: Array, target: Array) -> "Moments":
        # A column of ones gives π1 in the same pass over the coupling as πB.
        extended = np.column_stack([target, np.ones(len(target))]).astype(coupling.dtype)
        product = (coupling @ extended).astype(float)
        target_mass = (np.ones(len(coupling), coupling.dtype) @ coupling).astype(float)
        return cls(product[:, -1], target_mass, product[:, :-1], 1e-5 if coupling.dtype == np.float32 else 1e-12)

    def cost(self, mapped: Array, target: Array) -> float:
        """Σ π_lk ‖mapped_l − target_k‖²."""
        norms = self.source_mass @ squared_norms(mapped) + self.target_mass @ squared_norms(target)
        return float(norms - 2 * np.vdot(mapped, self.weighted_targets))


def squared_norms(points: Array) -> Array:
    return np.einsum("ij,ij->i", points, points)


class OperatorStep:
    """Minimises Σ π_lk ‖Λ a_l + c − b_k‖² + η ‖Λ − Λ₀‖² over Λ and c, in closed form.

    With A (n, K₁) and B (m, K₂) centred under π's marginals (or as they are, without an intercept),
    Λ = Λ₀ + (BᵀπᵀA − Λ₀G)(G + ηI)⁻¹ with G = Aᵀ diag(π1) A. The inverse is cached for as long as π1 stays
    the same. `support` restricts Λ to at most one entry in each row and column: the diagonal operator.
    """

    def __init__(
        self,
        source: Array,
        prior: Array,
        eta: float,
        intercept: bool,
        support: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.source, self.prior, self.eta = source, prior, eta
        self.intercept, self.support = intercept, support
        self._mass: Array | None = None

    def __call__(self, moments: Moments, current: Affine | None = None) -> Affine:
        cross, target_centre = self._cross_moment(moments)
        if self.support is None:
            operator = self.prior + (cross - self.prior @ self._gram) @ self._inverse
        else:
            variance = np.diag(self._gram)[self.support[1]]
            prior = self.prior[self.support]
            operator = np.zeros_like(cross)
            change = (cross[self.support] - prior * variance) / np.maximum(variance + self.eta, 1e-300)
            operator[self.support] = prior + change
        return self._with_intercept(operator, target_centre)

    def restricted(self, operator: Array) -> Array:
        """`operator` with zeros outside the support."""
        if self.support is None:
            return operator
        kept = np.zeros_like(operator)
        kept[self.support] = operator[self.support]
        return kept

    def penalty(self, affine: Affine) -> float:
        return self.eta * float(np.sum((affine.operator - self.prior) ** 2))

    def _update_gram(self, mass: Array, precision: float) -> None:
        if self._mass is not None and np.allclose(mass, self._mass, rtol=precision, atol=0):
            return
        self._mass = mass
        self._centre = mass @ self.source / mass.sum() if self.intercept else np.zeros(self.source.shape[1])
        centred = self.source - self._centre
        self._gram = (centred.T * mass) @ centred
        # The pseudo-inverse leaves unseen directions at the prior when η is 0.
        self._inverse = np.linalg.pinv(self._gram + self.eta * np.eye(len(self._gram)), 1e-12, hermitian=True)

    def _cross_moment(self, moments: Moments) -> tuple[Array, Array]:
        """BᵀπᵀA, and the target's mean under π."""
        self._update_gram(moments.source_mass, moments.precision)
        total = moments.weighted_targets.sum(axis=0)
        cross = moments.weighted_targets.T @ self.source - np.outer(total, self._centre)
        return cross, total / moments.source_mass.sum()

    def _with_intercept(self, operator: Array, target_centre: Array) -> Affine:
        intercept = target_centre - operator @ self._centre if self.intercept else np.zeros(len(operator))
        return Affine(operator, intercept)


class GradientStep(OperatorStep):
    """The paper's update: gradient descent on the same objective, from the current operator.

    The default `learning_rate` is the inverse of the gradient's Lipschitz constant.
    """

    def __init__(self, *arguments: Any, learning_rate: float | None = None) -> None:
        super().__init__(*arguments)
        self.learning_rate = learning_rate

    def __call__(self, moments: Moments, current: Affine | None = None) -> Affine:
        cross, target_centre = self._cross_moment(moments)
        lipschitz = 2 * (np.linalg.eigvalsh(self._gram)[-1] + self.eta) + 1e-300
        rate = min(self.learning_rate or 1 / lipschitz, _MAX_RELATIVE_RATE / lipschitz)
        operator = self.restricted(self.prior if current is None else current.operator)
        for _ in range(_GRADIENT_STEPS):
            gradient = 2 * (operator @ self._gram - cross + self.eta * (operator - self.prior))
            operator = operator - rate * self.restricted(gradient)
        return self._with_intercept(operator, target_centre)


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The mean and principal axes of weighted points. Each axis is signed so that the skewness along it is positive."""

    mean: Array
    axes: Array  # (K, rank)
    deviations: Array  # (rank,)

    @classmethod
    def of(cls, points: Array, weights: Array) -> "Gaussian":
        mean = weights @ points
        centred = points - mean
        variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
        kept = np.flatnonzero(variances > 1e-10 * variances[-1] + 1e-20)[::-1]
        scores = centred @ axes[:, kept]
        signs = np.where(weights @ (scores * scores * scores) < 0, -1, 1)
        return cls(mean, axes[:, kept] * signs, np.sqrt(variances[kept]))


def nearest_orthogonal(matrix: Array) -> Array:
    """The nearest matrix with orthonormal rows or columns (the orthogonal Procrustes solution)."""
    if not matrix.size:
        return matrix
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def _match_covariance(source: Gaussian, target: Gaussian, rotation: Array) -> Array:
    """Whiten the source, apply `rotation` (target rank, source rank), and give it the target's covariance."""
    return (target.axes * target.deviations) @ rotation @ (source.axes / source.deviations).T


def gaussian_map(source: Gaussian, target: Gaussian, identity: Array) -> Array:
    """The optimal transport map between two Gaussians of any ranks, whose coordinates correspond by `identity`."""
    overlap = (target.axes * target.deviations).T @ identity @ (source.axes * source.deviations)
    return _match_covariance(source, target, nearest_orthogonal(overlap))


def initial_operators(
    init: str, source: Gaussian, target: Gaussian, identity: Array, restarts: int, seed: int
) -> Iterator[tuple[str, Array]]:
    """Named initial guesses: those that `init` asks for, then `restarts` random ones.

    The problem is not convex, so the initial guess decides which map is found.
    """
    shape = len(target.deviations), len(source.deviations)
    rng = np.random.default_rng(seed)
    if init in ("auto", "moments"):
        yield "moments", gaussian_map(source, target, identity)
    if init in ("auto", "axes"):
        yield "axes", _match_covariance(source, target, np.eye(*shape))
    if init == "identity":
        yield "identity", identity
    for index in range(restarts + 1 if init == "random" else restarts):
        if index % 2 or init == "random":
            yield "random", _match_covariance(source, target, nearest_orthogonal(rng.standard_normal(shape)))
        else:
            yield "flipped axes", _match_covariance(source, target, np.eye(*shape) * rng.choice([-1, 1], shape[1]))


def identity_operator(source: CurveSpace, target: CurveSpace) -> Array:
    """Joint to joint and basis function to basis function, as far as both sides have them."""
    return _on_each_joint(np.eye(target.basis.size, source.basis.size), source, target)


def prior_operator(
    prior: str | Array, source: CurveSpace, target: CurveSpace, gaussians: tuple[Gaussian, Gaussian], unit_ratio: float
) -> Array:
    """Λ₀ for scaled coefficients, from a name or the user's matrix.

    `gaussians` are fitted to the scaled coefficients, and `unit_ratio` is the source's scale over the target's.
    """
    identity = identity_operator(source, target)
    if isinstance(prior, str):
        if prior == "zero":
            return np.zeros_like(identity)
        if prior == "moments":
            return gaussian_map(*gaussians, identity)
        return _change_of_basis(source, target) * unit_ratio
    matrix = np.asarray(prior, dtype=float)
    if matrix.shape != identity.shape or not np.isfinite(matrix).all():
        raise SettingError(f"The prior must be a finite matrix of shape {identity.shape}, not {matrix.shape}.")
    return matrix * unit_ratio


def _change_of_basis(source: CurveSpace, target: CurveSpace) -> Array:
    """The operator that leaves a curve as it is, whatever the two bases."""
    phase = (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS
    return _on_each_joint(target.basis(phase).T @ source.basis(phase) / len(phase), source, target)


def _on_each_joint(block: Array, source: CurveSpace, target: CurveSpace) -> Array:
    return np.kron(np.eye(len(target.joints), len(source.joints)), block)
