"""The entropic coupling step, balanced or not.

POT's `sinkhorn` gives the same couplings (the tests hold us to it), but this loop is most of a fit, and
POT's stable variants take an exponential of the whole matrix in every iteration or keep several copies of
it. benchmarks/transport.py times both.
"""

import numpy as np

from robofot.curves.trajectory import Array
from robofot.transport.couplings import Coupler, cost_matrix

SINGLE_PRECISION_ENTRIES = 4_000_000


class EntropicCoupler(Coupler):
    """Ω = ε KL(π ‖ a⊗b), plus ρ KL(π1 ‖ a) + ρ KL(πᵀ1 ‖ b) in place of the constraints if ρ is given.

    The solution is π = a⊗b · exp((f ⊕ g − C) / ε). The kernel is built around the current g with a 1 in
    every row and every column, and built again when g has moved far, so no sum can underflow.
    """

    epsilon = 0.01
    rho: float | None = None
    tolerance = 2e-3  # of the target marginal, in total variation
    iterations = 100
    _potential: Array | None = None

    def _kernel(self, pushed: Array, potential: Array, epsilon: float) -> tuple[Array, Array, Array]:
        single = len(pushed) * len(self.target) > SINGLE_PRECISION_ENTRIES
        kernel = cost_matrix(pushed, self.target, np.float32 if single else float)
        kernel -= potential.astype(kernel.dtype)
        rows = kernel.min(axis=1)
        kernel -= rows[:, None]
        columns = kernel.min(axis=0)
        kernel -= columns
        kernel *= kernel.dtype.type(-1 / epsilon)
        # Smaller entries would turn into denormal numbers, which are slow.
        np.maximum(kernel, -50 if single else -300, out=kernel)
        return np.exp(kernel, out=kernel), rows.astype(float), potential + columns

    def _solve(self, pushed: Array, g: Array, epsilon: float, iterations: int) -> tuple[Array, Array, Array]:
        a, b = self.source_weights, self.target_weights
        damping = 1.0 if self.rho is None else self.rho / (self.rho + epsilon)

        def soft_minimum(matrix: Array, weights: Array, shift: Array) -> Array:
            top = shift.max()
            scaled = weights * np.exp(np.maximum((shift - top) / epsilon, -reach * 1.5))
            return -top - epsilon * np.log(matrix @ scaled.astype(matrix.dtype), dtype=float)

        kernel, f_built, g_built = self._kernel(pushed, g, epsilon)
        reach = 15 if kernel.dtype == np.float32 else 100
        anchor = g
        f = damping * (f_built + soft_minimum(kernel, b, g - g_built))
        for _ in range(iterations):
            new = damping * (g_built + soft_minimum(kernel.T, a, f - f_built))
            error = b @ np.abs(np.expm1(np.minimum((g - new) / epsilon, 30)))
            g = new
            if np.ptp(g - anchor) > reach * epsilon:
                del kernel
                kernel, f_built, g_built = self._kernel(pushed, anchor := g, epsilon)
            f = damping * (f_built + soft_minimum(kernel, b, g - g_built))
            if self.rho is not None:
                # The best common shift of the potentials; without it the mass converges slowly.
                shift = self.rho / 2 * (_log_mean(a, -f / self.rho) - _log_mean(b, -g / self.rho))
                f, g = f + shift, g - shift
            if error < self.tolerance:
                break
        top = (g - g_built).max()
        kernel *= (b * np.exp(np.maximum((g - g_built - top) / epsilon, -reach * 1.5))).astype(kernel.dtype)
        mass = a if self.rho is None else a * np.exp(-f / self.rho)
        kernel *= (mass / kernel.sum(axis=1, dtype=float)).astype(kernel.dtype)[:, None]
        return kernel, f, g

    def __call__(self, pushed: Array) -> tuple[Array, float]:
        if self._potential is None:
            # A cold start at a small ε takes thousands of iterations, so come down to it.
            self._potential = np.zeros(len(self.target))
            epsilon = float(self.target.var(axis=0).sum()) / 4
            while epsilon > 2 * self.epsilon:
                self._potential = self._solve(pushed, self._potential, epsilon, 20)[2]
                epsilon /= 4
        coupling, f, g = self._solve(pushed, self._potential, self.epsilon, self.iterations)
        self._potential = g
        a, b = self.source_weights, self.target_weights
        if self.rho is None:
            return coupling, float(a @ f + b @ g)
        marginals = -self.rho * (a @ np.expm1(-f / self.rho) + b @ np.expm1(-g / self.rho))
        return coupling, float(marginals - self.epsilon * (coupling.sum(dtype=float) - 1))

    def finish(self, coupling: Array) -> Array:
        return super().finish(coupling) if self.rho is None else coupling


def _log_mean(weights: Array, exponents: Array) -> float:
    top = exponents.max()
    return float(top + np.log(weights @ np.exp(exponents - top)))
