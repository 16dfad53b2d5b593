"""The entropic coupling step, balanced or not.

POT's solvers give the same couplings (the tests hold us to them), but this step is most of a fit, and at a
small ε theirs need many times longer. benchmarks/transport.py times both.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from robofot.curves.trajectory import Array
from robofot.transport.solver.couplings import Coupler, cost_matrix

SINGLE_PRECISION_ENTRIES = 4_000_000  # beyond which even the last coupling stays in single precision
_LARGE_ENTRIES = 250_000  # beyond which the steps are only as exact as they need be
_SINGLE_TOLERANCE = 1e-3
_NEWTON_TARGETS = 150


class _Kernel:
    """exp((f ⊕ g − C) / ε) around potentials that put a 1 in every row and column, so no sum can underflow.

    It serves for any g between the one that it was built for and its own, and is built again once g is far from those.
    """

    def __init__(self, pushed: Array, target: Array, epsilon: float, g: Array, single: bool) -> None:
        self.pushed, self.target, self.epsilon, self.single = pushed, target, epsilon, single
        self.reach = 36 if self.single else 150
        self._build(g)

    def _build(self, g: Array) -> None:
        self.matrix: Array = np.zeros(0)  # frees the old one first
        matrix = cost_matrix(self.pushed, self.target, np.float32 if self.single else float, g, -1 / self.epsilon)
        rows = matrix.max(axis=1)
        matrix -= rows[:, None]
        columns = matrix.max(axis=0)
        matrix -= columns
        # Smaller entries would turn into denormal numbers, which are slow.
        np.maximum(matrix, np.full_like(columns, -1.4 * self.reach), out=matrix)
        self.matrix, self.anchor = np.exp(matrix, out=matrix), g
        self.f, self.g = -self.epsilon * rows.astype(float), g - self.epsilon * columns.astype(float)

    def _scaled(self, weights: Array, shift: Array) -> tuple[Array, float]:
        """The largest is far above 1, so that no product with the matrix is denormal."""
        logs = np.log(weights) + shift / self.epsilon
        top = logs.max() - self.reach
        return np.exp(np.maximum(logs - top, -0.4 * self.reach)).astype(self.matrix.dtype), self.epsilon * top

    def best_f(self, g: Array, b: Array) -> Array:
        """The f that gives every row its mass."""
        if np.ptp(g - g.clip(self.anchor, self.g)) > self.reach * self.epsilon:
            self._build(g)
        scaled, top = self._scaled(b, g - self.g)
        return self.f - top - self.epsilon * np.log(self.matrix @ scaled, dtype=float)

    def best_g(self, f: Array, a: Array) -> Array:
        scaled, top = self._scaled(a, f - self.f)
        return self.g - top - self.epsilon * np.log(scaled @ self.matrix, dtype=float)

    def coupling(self, g: Array, b: Array, mass: Array, in_place: bool) -> Array:
        scaled = self._scaled(b, g - self.g)[0]
        rows = mass / (self.matrix @ scaled)
        plan = np.multiply(self.matrix, scaled, out=self.matrix if in_place else None)
        plan *= rows.astype(plan.dtype)[:, None]
        return plan


class EntropicCoupler(Coupler):
    """Ω = ε KL(π ‖ a⊗b), plus ρ KL(π1 ‖ a) + ρ KL(πᵀ1 ‖ b) in place of the constraints if ρ is given.

    The solution is π = a⊗b · exp((f ⊕ g − C) / ε). Sinkhorn's iteration moves mass between clusters only by
    about ε a step, so with constraints g is first brought near by Newton's method or L-BFGS.
    """

    def __init__(
        self,
        target: Array,
        source_weights: Array,
        target_weights: Array,
        epsilon: float = 0.01,
        rho: float | None = None,
        tolerance: float = 2e-3,  # of the target marginal, in total variation
        iterations: int = 100,
    ) -> None:
        super().__init__(target, source_weights, target_weights)
        self.epsilon, self.rho, self.tolerance, self.iterations = epsilon, rho, tolerance, iterations
        self._potential: Array | None = None
        self._entries = len(source_weights) * len(target_weights)
        self._rough = self._entries > _LARGE_ENTRIES and tolerance >= _SINGLE_TOLERANCE

    def _dual(self, kernel: _Kernel, g: Array) -> tuple[float, Array]:
        """The dual value at g, and the mass that each target curve lacks."""
        a, b = self.source_weights, self.target_weights
        f = kernel.best_f(g, b)
        return float(a @ f + b @ g), -b * np.expm1(np.minimum((g - kernel.best_g(f, a)) / kernel.epsilon, 30))

    def _newton(self, kernel: _Kernel, g: Array, tolerance: float) -> Array:
        a, b, damping = self.source_weights, self.target_weights, 1.0
        value, lack = self._dual(kernel, g)
        for _ in range(self.iterations):
            if (error := np.abs(lack).sum()) < tolerance or damping > 1e4:
                break
            rooted = kernel.coupling(g, b, np.sqrt(a), in_place=False)
            rooted[rooted < 1e-12] = 0
            hessian = np.diag(b - lack + damping * error * b + 1e-14) - rooted.T @ rooted
            trial = g + kernel.epsilon * np.linalg.solve(hessian, lack)
            if (found := self._dual(kernel, trial))[0] > value:
                g, (value, lack), damping = trial, found, damping / 2
            else:
                damping *= 8
                kernel.best_f(g, b)  # in case the trial moved the kernel
        return g

    def _quasi_newton(self, kernel: _Kernel, g: Array, tolerance: float) -> Array:
        # SciPy's L-BFGS brings a second BLAS, whose threads fight NumPy's and triple the time.
        history: deque[tuple[Array, Array, float]] = deque(maxlen=6)
        scale, length = kernel.epsilon / self.target_weights, 1.0
        value, lack = self._dual(kernel, g)
        for _ in range(self.iterations):
            if np.abs(lack).sum() < tolerance or length < 1e-3:
                break
            step = length * np.clip(_ascent(lack, history, scale), -10 * kernel.epsilon, 10 * kernel.epsilon)
            if (found := self._dual(kernel, g + step))[0] <= value:
                length /= 4
                continue
            if (curvature := step @ (change := lack - found[1])) > 0:
                history.append((step, change, float(curvature)))
            g, (value, lack), length = g + step, found, 1.0
        return g

    def _solve(self, pushed: Array, g: Array, epsilon: float, tolerance: float) -> tuple[_Kernel, Array, Array]:
        a, b, rho = self.source_weights, self.target_weights, self.rho
        kernel = _Kernel(pushed, self.target, epsilon, g, self._rough or self._entries > SINGLE_PRECISION_ENTRIES)
        damping = 1.0 if rho is None else rho / (rho + epsilon)
        if rho is None:
            g = kernel.best_g(kernel.best_f(g, b), a)
            g = (self._newton if len(b) <= _NEWTON_TARGETS else self._quasi_newton)(kernel, g, tolerance)
        f = damping * kernel.best_f(g, b)
        for _ in range(self.iterations):
            new = damping * kernel.best_g(f, a)
            if b @ np.abs(np.expm1(np.minimum((g - new) / epsilon, 30))) < tolerance:
                break
            g, f = new, damping * kernel.best_f(new, b)
            if rho is not None:
                # The best common shift of the potentials; without it the mass converges slowly.
                g = g - rho / 2 * (_log_mean(a, -f / rho) - _log_mean(b, -g / rho))
                f = damping * kernel.best_f(g, b)
        return kernel, f, g

    def __call__(self, pushed: Array, last: bool = False) -> tuple[Array, float]:
        a, b = self.source_weights, self.target_weights
        if self._potential is None:
            # A cold start at a small ε is slow, so come down to it.
            self._potential = np.zeros(len(self.target))
            epsilon = float(self.target.var(axis=0).sum()) / 8
            while epsilon > 4 * self.epsilon:
                self._potential = self._solve(pushed, self._potential, epsilon, 0.02)[2]
                epsilon /= 8
        # The dual value's error is the square of the marginals', so a step on the way can afford rough ones.
        on_the_way, at_last = (12, 1 / 3) if self._rough and self.rho is None else (1, 1 / 10)
        tolerance = self.tolerance * (at_last if last else on_the_way)
        kernel, f, g = self._solve(pushed, self._potential, self.epsilon, tolerance)
        self._potential = g
        coupling = kernel.coupling(g, b, a if self.rho is None else a * np.exp(-f / self.rho), in_place=True)
        if self.rho is None:
            return coupling, float(a @ f + b @ g)
        marginals = -self.rho * (a @ np.expm1(-f / self.rho) + b @ np.expm1(-g / self.rho))
        return coupling, float(marginals - self.epsilon * (coupling.sum(dtype=float) - 1))

    def follow(self, other: Coupler) -> None:
        if self._rough and isinstance(other, EntropicCoupler):
            self._potential = other._potential

    def finish(self, coupling: Array) -> Array:
        coupling = coupling if self._entries > SINGLE_PRECISION_ENTRIES else coupling.astype(float, copy=False)
        return super().finish(coupling) if self.rho is None else coupling


def _ascent(gradient: Array, history: Sequence[tuple[Array, Array, float]], scale: Array) -> Array:
    """L-BFGS's two loops, over past steps, the changes of gradient that they made, and the products of the two."""
    direction, shares = gradient, []
    for step, change, curvature in reversed(history):
        shares.append(step @ direction / curvature)
        direction = direction - shares[-1] * change
    direction = direction * scale
    if history:
        _, change, curvature = history[-1]
        direction *= curvature / (change @ (scale * change))
    for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction += (share - change @ direction / curvature) * step
    return direction


def _log_mean(weights: Array, exponents: Array) -> float:
    top = exponents.max()
    return float(top + np.log(weights @ np.exp(exponents - top)))
