"""The coupling step without entropy: exact, or with the power penalty.

The entropic coupling step, balanced or not.

POT's solvers give the same couplings (the tests hold us to them), but this step is most of a fit, and at a
small ε theirs need many times longer. benchmarks/transport.py times both.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, minimize

from robofot.data.trajectory import Array
from robofot.fot.operator import squared_norms

_SIMPLEX_PIVOTS = 10**9


def cost_matrix(pushed: Array, target: Array, dtype: type = float, less: Array | float = 0, factor: float = 1) -> Array:
    """Squared distances (n, m), less a value for each column and times a factor, with no temporary of that size."""
    left = np.column_stack([-2 * pushed, squared_norms(pushed), np.ones(len(pushed))])
    right = np.column_stack([target, np.ones(len(target)), squared_norms(target) - less])
    return (factor * left).astype(dtype) @ right.astype(dtype).T


def round_to_marginals(coupling: Array, source_weights: Array, target_weights: Array) -> Array:
    """Move a nearly feasible coupling onto its marginals, in place (Altschuler, Weed and Rigollet, 2017)."""

    def sums(axis: int) -> Array:
        single = coupling.dtype == np.float32
        return (
            coupling.sum(axis, float) if single else np.ones(coupling.shape[axis]) @ (coupling.T if axis else coupling)
        )

    coupling *= np.minimum(source_weights / np.maximum(sums(1), 1e-300), 1)[:, None]
    coupling *= np.minimum(target_weights / np.maximum(sums(0), 1e-300), 1)
    rows, columns = np.maximum(source_weights - sums(1), 0), np.maximum(target_weights - sums(0), 0)
    if columns.sum() > 0:
        for start in range(0, len(rows), 64):
            coupling[start : start + 64] += np.outer(rows[start : start + 64], columns / columns.sum())
    return coupling


class Coupler(ABC):
    """Minimises Σ π_lk ‖pushed_l − target_k‖² + Ω(π), and remembers enough to start the next call warm."""

    def __init__(self, target: Array, source_weights: Array, target_weights: Array) -> None:
        self.target, self.source_weights, self.target_weights = target, source_weights, target_weights

    @abstractmethod
    def __call__(self, pushed: Array, last: bool = False) -> tuple[Array, float]:
        """The coupling (n, m) and the minimum. The `last` one is what users get, so it is worth more work."""

    def follow(self, other: "Coupler") -> None:  # noqa: B027
        """Start warm from where another start's coupler stands, if that helps."""

    def finish(self, coupling: Array) -> Array:
        """Make the last coupling's marginals exact."""
        return round_to_marginals(coupling, self.source_weights, self.target_weights)


class ExactCoupler(Coupler):
    """Ω = 0, by POT's network simplex."""

    def _solve(self, cost: Array) -> Array:
        import ot

        # The simplex wants costs that are not negative; a constant changes no coupling.
        return ot.emd(self.source_weights, self.target_weights, cost - cost.min(), numItermax=_SIMPLEX_PIVOTS)

    def __call__(self, pushed: Array, last: bool = False) -> tuple[Array, float]:
        cost = cost_matrix(pushed, self.target)
        coupling = self._solve(cost)
        return coupling, float(np.vdot(coupling, cost))


class PowerCoupler(ExactCoupler):
    """Ω = γ Σ π_lk^p. A positive γ spreads π; a negative one, as in the paper's experiments, sharpens it."""

    def __init__(
        self, target: Array, source_weights: Array, target_weights: Array, gamma: float, power: float = 3.0
    ) -> None:
        super().__init__(target, source_weights, target_weights)
        self.gamma, self.power = gamma, power
        self._last: Array | None = None

    def _value(self, coupling: Array, cost: Array) -> float:
        return float(np.vdot(coupling, cost) + self.gamma * np.sum(coupling**self.power))

    def _slope(self, coupling: Array, cost: Array) -> Array:
        return cost + self.gamma * self.power * coupling ** (self.power - 1)

    def _minimise(self, cost: Array) -> Array:
        starts = [self._solve(cost)] + ([] if self._last is None else [self._last])
        coupling = min(starts, key=lambda start: self._value(start, cost))
        if self.gamma > 0:
            import ot

            return ot.optim.cg(
                self.source_weights,
                self.target_weights,
                cost,
                self.gamma,
                lambda plan: np.sum(plan**self.power),
                lambda plan: self.power * plan ** (self.power - 1),
                G0=coupling,
                numItermax=50,
            )
        # A concave penalty lies under its tangent, so each linear problem can only lower it.
        for _ in range(50):
            better = self._solve(self._slope(coupling, cost))
            if self._value(better, cost) >= self._value(coupling, cost) - 1e-12:
                break
            coupling = better
        return coupling

    def __call__(self, pushed: Array, last: bool = False) -> tuple[Array, float]:
        cost = cost_matrix(pushed, self.target)
        self._last = self._minimise(cost)
        return self._last, self._value(self._last, cost)


class LagrangianCoupler(PowerCoupler):
    """The paper's route to the power penalty: an augmented Lagrangian on the two marginals.

    Bounds on π take the place of the paper's slack variables.
    """

    _multipliers: tuple[Array, Array] | None = None

    def _minimise(self, cost: Array) -> Array:
        rows, columns = self.source_weights, self.target_weights
        unit = 1 / max(cost.shape)  # the size of a large entry, which keeps the variables near 1
        scale = float(cost.mean()) or 1.0
        rho = 2 * scale / unit
        row_price, column_price = self._multipliers or (np.zeros(len(rows)), np.zeros(len(columns)))
        coupling = np.outer(rows, columns) if self._last is None else self._last

        def lagrangian(variables: Array) -> tuple[float, Array]:
            plan = variables.reshape(cost.shape) * unit
            row_gap, column_gap = plan.sum(axis=1) - rows, plan.sum(axis=0) - columns
            value = self._value(plan, cost) + (row_price + rho / 2 * row_gap) @ row_gap
            value += (column_price + rho / 2 * column_gap) @ column_gap
            slope = self._slope(plan, cost) + (row_price + rho * row_gap)[:, None] + column_price
            return value / unit / scale, (slope + rho * column_gap).ravel() / scale

        bounds = Bounds(0, np.minimum.outer(rows, columns).ravel() / unit)
        for _ in range(30):
            found = minimize(lagrangian, coupling.ravel() / unit, jac=True, method="L-BFGS-B", bounds=bounds)
            coupling = found.x.reshape(cost.shape) * unit
            row_gap, column_gap = coupling.sum(axis=1) - rows, coupling.sum(axis=0) - columns
            row_price, column_price = row_price + rho * row_gap, column_price + rho * column_gap
            if np.abs(row_gap).sum() + np.abs(column_gap).sum() < 1e-4:
                break
        self._multipliers = row_price, column_price
        return self.finish(coupling)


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
