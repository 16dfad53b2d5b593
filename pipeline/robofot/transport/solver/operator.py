"""The operator step: the best affine map for a fixed coupling."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robofot.curves.trajectory import Array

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
