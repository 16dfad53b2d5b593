"""The operator step: the best affine map for a fixed coupling.

First guesses at the operator. The problem is not convex, so the start decides which map is found.

Λ₀, the operator that FOT is pulled toward. Coefficients run joint by joint.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from robofot.data.bases import CurveSpace
from robofot.data.trajectory import Array
from robofot.errors import SettingError

_GRADIENT_STEPS = 100


@dataclass(frozen=True, eq=False)
class Affine:
    """The map a ↦ operator · a + intercept, with operator (K₂, K₁)."""

    operator: Array
    intercept: Array

    def __call__(self, points: Array) -> Array:
        return points @ self.operator.T + self.intercept


@dataclass(frozen=True, eq=False)
class Moments:
    """All that the operator step needs of a coupling π: π1, πᵀ1 and πB."""

    source_mass: Array
    target_mass: Array
    carried: Array
    precision: float = 1e-12

    @classmethod
    def of(cls, coupling: Array, target: Array) -> "Moments":
        carried = (coupling @ np.column_stack([target, np.ones(len(target))]).astype(coupling.dtype)).astype(float)
        target_mass = (np.ones(len(coupling), coupling.dtype) @ coupling).astype(float)
        return cls(carried[:, -1], target_mass, carried[:, :-1], 1e-5 if coupling.dtype == np.float32 else 1e-12)

    def cost(self, pushed: Array, target: Array) -> float:
        """Σ π_lk ‖pushed_l − target_k‖²."""
        norms = self.source_mass @ squared_norms(pushed) + self.target_mass @ squared_norms(target)
        return float(norms - 2 * np.vdot(pushed, self.carried))


def squared_norms(points: Array) -> Array:
    return np.einsum("ij,ij->i", points, points)


class OperatorStep:
    """Minimises Σ π_lk ‖Λ a_l + c − b_k‖² + η ‖Λ − Λ₀‖² over Λ and c, in closed form.

    With A (n, K₁) and B (m, K₂) centred under π's marginals (or as they are, without an intercept),
    Λ = Λ₀ + (BᵀπᵀA − Λ₀G)(G + ηI)⁻¹ with G = Aᵀ diag(π1) A. The inverse is kept for as long as π1 stays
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

    def restricted(self, operator: Array) -> Array:
        if self.support is None:
            return operator
        kept = np.zeros_like(operator)
        kept[self.support] = operator[self.support]
        return kept

    def penalty(self, affine: Affine) -> float:
        return self.eta * float(np.sum((affine.operator - self.prior) ** 2))

    def _prepare(self, mass: Array, precision: float) -> None:
        if self._mass is not None and np.allclose(mass, self._mass, rtol=precision, atol=0):
            return
        self._mass = mass
        self._centre = mass @ self.source / mass.sum() * self.intercept
        centred = self.source - self._centre
        self._gram = (centred.T * mass) @ centred
        # The pseudo-inverse leaves unseen directions at the prior when η is 0.
        self._inverse = np.linalg.pinv(self._gram + self.eta * np.eye(len(self._gram)), 1e-12, hermitian=True)

    def _cross(self, moments: Moments) -> tuple[Array, Array]:
        self._prepare(moments.source_mass, moments.precision)
        total = moments.carried.sum(axis=0)
        return moments.carried.T @ self.source - np.outer(total, self._centre), total / moments.source_mass.sum()

    def _with_intercept(self, operator: Array, target_centre: Array) -> Affine:
        return Affine(operator, (target_centre - operator @ self._centre) * self.intercept)

    def __call__(self, moments: Moments, current: Affine | None = None) -> Affine:
        cross, target_centre = self._cross(moments)
        if self.support is None:
            operator = self.prior + (cross - self.prior @ self._gram) @ self._inverse
        else:
            variance = np.diag(self._gram)[self.support[1]]
            prior = self.prior[self.support]
            operator = np.zeros_like(cross)
            change = (cross[self.support] - prior * variance) / np.maximum(variance + self.eta, 1e-300)
            operator[self.support] = prior + change
        return self._with_intercept(operator, target_centre)


class GradientStep(OperatorStep):
    """The paper's step: gradient descent on the same objective, from the current operator."""

    def __init__(self, *arguments: Any, learning_rate: float | None = None) -> None:
        """Without a `learning_rate`, the inverse of the gradient's Lipschitz constant is used."""
        super().__init__(*arguments)
        self.learning_rate = learning_rate

    def __call__(self, moments: Moments, current: Affine | None = None) -> Affine:
        cross, target_centre = self._cross(moments)
        curvature = 2 * (np.linalg.eigvalsh(self._gram)[-1] + self.eta) + 1e-300
        # Any larger rate diverges.
        rate = min(self.learning_rate or 1 / curvature, 1.9 / curvature)
        operator = self.restricted(self.prior if current is None else current.operator)
        for _ in range(_GRADIENT_STEPS):
            gradient = 2 * (operator @ self._gram - cross + self.eta * (operator - self.prior))
            operator = operator - rate * self.restricted(gradient)
        return self._with_intercept(operator, target_centre)


STARTS = ("auto", "moments", "axes", "identity", "random")


@dataclass(frozen=True, eq=False)
class Cloud:
    """The mean and principal axes of weighted points; each axis points the way that the points are skewed."""

    mean: Array
    axes: Array  # (K, rank)
    deviations: Array  # (rank,)

    @classmethod
    def of(cls, points: Array, weights: Array) -> "Cloud":
        mean = weights @ points
        centred = points - mean
        variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
        kept = np.flatnonzero(variances > 1e-10 * variances[-1] + 1e-20)[::-1]
        scores = centred @ axes[:, kept]
        signs = np.where(weights @ (scores * scores * scores) < 0, -1, 1)
        return cls(mean, axes[:, kept] * signs, np.sqrt(variances[kept]))


def _rotated(source: Cloud, target: Cloud, rotation: Array) -> Array:
    """Whiten the source, turn it by `rotation` (target rank, source rank), and colour it as the target."""
    return (target.axes * target.deviations) @ rotation @ (source.axes / source.deviations).T


def nearest_rotation(matrix: Array) -> Array:
    if not matrix.size:
        return matrix
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def gaussian_map(source: Cloud, target: Cloud, identity: Array) -> Array:
    """The optimal transport between Gaussians with these moments, of any ranks."""
    overlap = (target.axes * target.deviations).T @ identity @ (source.axes * source.deviations)
    return _rotated(source, target, nearest_rotation(overlap))


def starts(
    kind: str, source: Cloud, target: Cloud, identity: Array, restarts: int, seed: int
) -> Iterator[tuple[str, Array]]:
    """Named operators: those that `kind` asks for, then `restarts` more."""
    shape = len(target.deviations), len(source.deviations)
    rng = np.random.default_rng(seed)
    if kind in ("auto", "moments"):
        yield "moments", gaussian_map(source, target, identity)
    if kind in ("auto", "axes"):
        yield "axes", _rotated(source, target, np.eye(*shape))
    if kind == "identity":
        yield "identity", identity
    for index in range(restarts + (kind == "random")):
        if index % 2 or kind == "random":
            yield "random", _rotated(source, target, nearest_rotation(rng.standard_normal(shape)))
        else:
            yield "flipped axes", _rotated(source, target, np.eye(*shape) * rng.choice([-1, 1], shape[1]))


PRIORS = ("zero", "identity", "moments")


def _on_each_joint(block: Array, source: CurveSpace, target: CurveSpace) -> Array:
    return np.kron(np.eye(len(target.joints), len(source.joints)), block)


def identity(source: CurveSpace, target: CurveSpace) -> Array:
    """Joint to joint and function to function, as far as both sides have them."""
    return _on_each_joint(np.eye(target.basis.size, source.basis.size), source, target)


def _change_of_basis(source: CurveSpace, target: CurveSpace) -> Array:
    """The operator that leaves a curve as it is, whatever the two bases."""
    phase = (np.arange(2000) + 0.5) / 2000
    return _on_each_joint(target.basis(phase).T @ source.basis(phase) / len(phase), source, target)


def operator(
    prior: str | Array, source: CurveSpace, target: CurveSpace, clouds: tuple[Cloud, Cloud], units: float
) -> Array:
    """A named prior or the user's matrix, for the scaled `clouds`; `units` is their source scale over the target's."""
    plain = identity(source, target)
    if isinstance(prior, str):
        if prior == "moments":
            return gaussian_map(*clouds, plain)
        return _change_of_basis(source, target) * units * (prior == "identity")
    matrix = np.asarray(prior, dtype=float)
    if matrix.shape != plain.shape or not np.isfinite(matrix).all():
        raise SettingError(f"The prior must be a finite matrix of shape {plain.shape}, not {matrix.shape}.")
    return matrix * units
