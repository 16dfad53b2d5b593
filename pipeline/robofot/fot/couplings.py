"""FOT's coupling π for a fixed operator: exact, entropic, with the power penalty, or with both penalties.

Exact couplings are POT's. The entropic solver is our own, and the tests compare it with POT's: this step is most of a
fit, and at a small ε POT's solvers take many times longer. benchmarks/transport.py times both.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, minimize, minimize_scalar
from scipy.special import rel_entr

from robofot.data.trajectory import Array
from robofot.fot.operator import squared_norms

SINGLE_PRECISION_ENTRIES = 4_000_000  # beyond this, even the final entropic coupling is in single precision
_LARGE_ENTRIES = 250_000  # beyond this, intermediate entropic couplings are approximate and in single precision
_SINGLE_PRECISION_TOLERANCE = 1e-3  # a tighter tolerance turns that approximation off
_MAX_NEWTON_TARGETS = 150  # Newton's method solves an (m, m) system; larger problems use L-BFGS
_LBFGS_MEMORY = 6  # past steps
_ANNEALING_FACTOR, _ANNEALING_TOLERANCE = 8, 0.02  # a cold start divides ε by this factor at each stage
_MAX_EXPONENT = 30  # keeps exp from overflowing while the potentials are far from the solution
_SIMPLEX_PIVOTS = 10**9  # in effect, no limit
_MAX_LINEARISATIONS = 50  # of the power penalty, for one coupling
_MAX_MULTIPLIER_UPDATES, _MARGINAL_TOLERANCE = 30, 1e-4  # when the augmented Lagrangian stops
_BLOCK_ROWS = 64  # rows that are updated at once, to avoid a temporary of the coupling's size


def cost_matrix(
    mapped: Array, target: Array, dtype: type = float, column_shift: Array | float = 0, factor: float = 1
) -> Array:
    """factor · (‖mapped_l − target_k‖² − column_shift_k), (n, m), with no temporary of that size."""
    left = np.column_stack([-2 * mapped, squared_norms(mapped), np.ones(len(mapped))])
    right = np.column_stack([target, np.ones(len(target)), squared_norms(target) - column_shift])
    return (factor * left).astype(dtype) @ right.astype(dtype).T


class Coupler(ABC):
    """Minimises Σ π_lk ‖mapped_l − target_k‖² + Ω(π) over π with marginals a and b. Each call warm-starts the next."""

    def __init__(self, target: Array, source_weights: Array, target_weights: Array) -> None:
        self.target, self.source_weights, self.target_weights = target, source_weights, target_weights

    @abstractmethod
    def __call__(self, mapped: Array, final: bool = False) -> tuple[Array, float]:
        """The coupling (n, m) and the minimum. The `final` coupling goes to the user, and may be more accurate."""

    def warm_start_from(self, other: "Coupler") -> None:  # noqa: B027
        """Take over the state of another initial guess's coupler, if that helps."""

    def round_to_marginals(self, coupling: Array) -> Array:
        """Make a nearly feasible coupling feasible, in place (Altschuler, Weed and Rigollet, 2017)."""

        def sums(axis: int) -> Array:
            if coupling.dtype == np.float32:
                return coupling.sum(axis, float)
            return np.ones(coupling.shape[axis]) @ (coupling.T if axis else coupling)

        coupling *= np.minimum(self.source_weights / np.maximum(sums(1), 1e-300), 1)[:, None]
        coupling *= np.minimum(self.target_weights / np.maximum(sums(0), 1e-300), 1)
        row_deficit = np.maximum(self.source_weights - sums(1), 0)
        column_deficit = np.maximum(self.target_weights - sums(0), 0)
        if column_deficit.sum() > 0:
            for start in range(0, len(coupling), _BLOCK_ROWS):
                block = slice(start, start + _BLOCK_ROWS)
                coupling[block] += np.outer(row_deficit[block], column_deficit / column_deficit.sum())
        return coupling


class ExactCoupler(Coupler):
    """Ω = 0, by POT's network simplex."""

    def __call__(self, mapped: Array, final: bool = False) -> tuple[Array, float]:
        cost = cost_matrix(mapped, self.target)
        coupling = self._simplex(cost)
        return coupling, float(np.vdot(coupling, cost))

    def _simplex(self, cost: Array) -> Array:
        import ot

        # The simplex needs non-negative costs, and a constant changes no coupling.
        return ot.emd(self.source_weights, self.target_weights, cost - cost.min(), numItermax=_SIMPLEX_PIVOTS)


class PowerCoupler(ExactCoupler):
    """Ω = γ Σ π_lk^p. A positive γ spreads π; a negative one, as in the paper's experiments, concentrates it."""

    def __init__(
        self, target: Array, source_weights: Array, target_weights: Array, gamma: float, power: float = 3.0
    ) -> None:
        super().__init__(target, source_weights, target_weights)
        self.gamma, self.power = gamma, power
        self._previous: Array | None = None

    def __call__(self, mapped: Array, final: bool = False) -> tuple[Array, float]:
        cost = cost_matrix(mapped, self.target)
        self._previous = self._minimise(mapped, cost)
        return self._previous, self._objective(self._previous, cost)

    def _objective(self, coupling: Array, cost: Array) -> float:
        return float(np.vdot(coupling, cost) + self.gamma * np.sum(coupling**self.power))

    def _penalty_gradient(self, coupling: Array) -> Array:
        return self.gamma * self.power * coupling ** (self.power - 1)

    def _best_start(self, candidate: Array, cost: Array) -> Array:
        """`candidate`, or the previous coupling if that is better."""
        if self._previous is None:
            return candidate
        return min(candidate, self._previous, key=lambda start: self._objective(start, cost))

    def _minimise(self, mapped: Array, cost: Array) -> Array:
        coupling = self._best_start(self._simplex(cost), cost)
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
                numItermax=_MAX_LINEARISATIONS,
            )
        # A concave penalty lies under its tangent, so solving the linearised problem can only lower the objective.
        for _ in range(_MAX_LINEARISATIONS):
            candidate = self._simplex(cost + self._penalty_gradient(coupling))
            if self._objective(candidate, cost) >= self._objective(coupling, cost) - 1e-12:
                break
            coupling = candidate
        return coupling


class LagrangianCoupler(PowerCoupler):
    """The paper's algorithm for the power penalty: an augmented Lagrangian on the two marginals.

    Bounds on π replace the paper's slack variables.
    """

    _multipliers: tuple[Array, Array] | None = None

    def _minimise(self, mapped: Array, cost: Array) -> Array:
        a, b = self.source_weights, self.target_weights
        unit = 1 / max(cost.shape)  # the size of a large entry, which keeps the variables near 1
        scale = float(cost.mean()) or 1.0
        rho = 2 * scale / unit
        row_price, column_price = self._multipliers or (np.zeros(len(a)), np.zeros(len(b)))
        coupling = np.outer(a, b) if self._previous is None else self._previous

        def lagrangian(variables: Array) -> tuple[float, Array]:
            plan = variables.reshape(cost.shape) * unit
            row_gap, column_gap = plan.sum(axis=1) - a, plan.sum(axis=0) - b
            value = self._objective(plan, cost) + (row_price + rho / 2 * row_gap) @ row_gap
            value += (column_price + rho / 2 * column_gap) @ column_gap
            gradient = cost + self._penalty_gradient(plan) + (row_price + rho * row_gap)[:, None] + column_price
            return value / unit / scale, (gradient + rho * column_gap).ravel() / scale

        bounds = Bounds(0, np.minimum.outer(a, b).ravel() / unit)
        for _ in range(_MAX_MULTIPLIER_UPDATES):
            result = minimize(lagrangian, coupling.ravel() / unit, jac=True, method="L-BFGS-B", bounds=bounds)
            coupling = result.x.reshape(cost.shape) * unit
            row_gap, column_gap = coupling.sum(axis=1) - a, coupling.sum(axis=0) - b
            row_price, column_price = row_price + rho * row_gap, column_price + rho * column_gap
            if np.abs(row_gap).sum() + np.abs(column_gap).sum() < _MARGINAL_TOLERANCE:
                break
        self._multipliers = row_price, column_price
        return self.round_to_marginals(coupling)


class EntropicPowerCoupler(PowerCoupler):
    """Ω = ε KL(π ‖ a⊗b) + γ Σ π_lk^p, by the generalised conditional gradient method.

    Each iteration linearises the power penalty and solves the entropic problem that remains. For γ < 0 the problem
    need not be convex, and the result is a stationary point.
    """

    def __init__(self, entropic: "EntropicCoupler", gamma: float, power: float = 3.0) -> None:
        super().__init__(entropic.target, entropic.source_weights, entropic.target_weights, gamma, power)
        self._entropic = entropic

    def _objective(self, coupling: Array, cost: Array) -> float:
        divergence = rel_entr(coupling, np.outer(self.source_weights, self.target_weights)).sum()
        return super()._objective(coupling, cost) + self._entropic.epsilon * float(divergence)

    def _solve_entropic(self, mapped: Array, extra_cost: Array | None) -> Array:
        # Objectives can be compared only between feasible couplings.
        coupling, _ = self._entropic(mapped, final=True, extra_cost=extra_cost)
        return self.round_to_marginals(coupling.astype(float, copy=False))

    def _line_search(self, start: Array, end: Array, cost: Array) -> Array:
        def objective(step: float) -> float:
            return self._objective((1 - step) * start + step * end, cost)

        step = minimize_scalar(objective, bounds=(0, 1), method="bounded").x
        return (1 - step) * start + step * end

    def _minimise(self, mapped: Array, cost: Array) -> Array:
        coupling = self._best_start(self._solve_entropic(mapped, None), cost)
        value = self._objective(coupling, cost)
        for _ in range(_MAX_LINEARISATIONS):
            candidate = self._solve_entropic(mapped, self._penalty_gradient(coupling))
            if self.gamma > 0:  # a convex penalty lies above its tangent, so the full step may overshoot
                candidate = self._line_search(coupling, candidate, cost)
            decrease = value - self._objective(candidate, cost)
            if decrease > 0:
                coupling, value = candidate, value - decrease
            if decrease <= self._entropic.tolerance * abs(value):
                break
        return coupling


class _Kernel:
    """The stabilised Gibbs kernel exp((f ⊕ g − C) / ε), where C is the squared distance plus any `extra_cost`.

    Its own potentials f and g put a 1 in every row and column, so no sum can underflow. It is valid for any potential
    between the one that it was built for and its own, and is rebuilt once the potential moves far from those.
    """

    def __init__(
        self, mapped: Array, target: Array, extra_cost: Array | None, epsilon: float, g: Array, single: bool
    ) -> None:
        self.mapped, self.target, self.extra_cost, self.epsilon = mapped, target, extra_cost, epsilon
        self.dtype: type = np.float32 if single else float
        self.log_range = 36 if single else 150  # how far, in units of ε, g may move before a rebuild
        self._build(g)

    def best_f(self, g: Array, b: Array) -> Array:
        """Sinkhorn's update of f, which gives every row its mass."""
        if np.ptp(g - g.clip(self.built_for, self.g)) > self.log_range * self.epsilon:
            self._build(g)
        scaling, offset = self._scaling(b, g - self.g)
        return self.f - offset - self.epsilon * np.log(self.matrix @ scaling, dtype=float)

    def best_g(self, f: Array, a: Array) -> Array:
        """Sinkhorn's update of g, which gives every column its mass."""
        scaling, offset = self._scaling(a, f - self.f)
        return self.g - offset - self.epsilon * np.log(scaling @ self.matrix, dtype=float)

    def coupling(self, g: Array, b: Array, row_mass: Array, in_place: bool) -> Array:
        column_scaling, _ = self._scaling(b, g - self.g)
        row_scaling = row_mass / (self.matrix @ column_scaling)
        plan = np.multiply(self.matrix, column_scaling, out=self.matrix if in_place else None)
        plan *= row_scaling.astype(plan.dtype)[:, None]
        return plan

    def _build(self, g: Array) -> None:
        self.matrix: Array = np.zeros(0)  # frees the old one first
        logs = cost_matrix(self.mapped, self.target, self.dtype, g, -1 / self.epsilon)
        if self.extra_cost is not None:
            logs -= self.extra_cost / self.epsilon
        row_max = logs.max(axis=1)
        logs -= row_max[:, None]
        column_max = logs.max(axis=0)
        logs -= column_max
        # Smaller entries would become denormal numbers, which are slow.
        np.maximum(logs, np.full_like(column_max, -1.4 * self.log_range), out=logs)
        self.matrix, self.built_for = np.exp(logs, out=logs), g
        self.f = -self.epsilon * row_max.astype(float)
        self.g = g - self.epsilon * column_max.astype(float)

    def _scaling(self, weights: Array, shift: Array) -> tuple[Array, float]:
        """weights · exp((shift − offset) / ε), and the offset. It is chosen so that no product is denormal."""
        logs = np.log(weights) + shift / self.epsilon
        top = logs.max() - self.log_range
        return np.exp(np.maximum(logs - top, -0.4 * self.log_range)).astype(self.dtype), self.epsilon * top


class EntropicCoupler(Coupler):
    """Ω = ε KL(π ‖ a⊗b). If ρ is given, ρ KL(π1 ‖ a) + ρ KL(πᵀ1 ‖ b) replaces the marginal constraints.

    The solution is π = a⊗b · exp((f ⊕ g − C) / ε). Sinkhorn's iteration moves mass between clusters only by
    about ε a step, so in the balanced case Newton's method or L-BFGS first brings g near the solution.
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
        self._approximate = self._entries > _LARGE_ENTRIES and tolerance >= _SINGLE_PRECISION_TOLERANCE

    def __call__(self, mapped: Array, final: bool = False, extra_cost: Array | None = None) -> tuple[Array, float]:
        """As `Coupler`, with `extra_cost` (n, m) added to the squared distances."""
        a, b = self.source_weights, self.target_weights
        if self._potential is None:
            # A cold start at a small ε is slow, so anneal down to it.
            self._potential = np.zeros(len(self.target))
            epsilon = float(self.target.var(axis=0).sum()) / _ANNEALING_FACTOR
            while epsilon > _ANNEALING_FACTOR / 2 * self.epsilon:
                _, _, self._potential = self._solve(mapped, extra_cost, self._potential, epsilon, _ANNEALING_TOLERANCE)
                epsilon /= _ANNEALING_FACTOR
        kernel, f, g = self._solve(mapped, extra_cost, self._potential, self.epsilon, self._step_tolerance(final))
        self._potential = g
        if self.rho is None:
            return kernel.coupling(g, b, a, in_place=True), float(a @ f + b @ g)
        coupling = kernel.coupling(g, b, a * np.exp(-f / self.rho), in_place=True)
        marginal_terms = -self.rho * (a @ np.expm1(-f / self.rho) + b @ np.expm1(-g / self.rho))
        return coupling, float(marginal_terms - self.epsilon * (coupling.sum(dtype=float) - 1))

    def warm_start_from(self, other: Coupler) -> None:
        if self._approximate and isinstance(other, EntropicCoupler):
            self._potential = other._potential

    def round_to_marginals(self, coupling: Array) -> Array:
        if self._entries <= SINGLE_PRECISION_ENTRIES:
            coupling = coupling.astype(float, copy=False)
        return super().round_to_marginals(coupling) if self.rho is None else coupling

    def _step_tolerance(self, final: bool) -> float:
        # The dual value's error is the square of the marginals', so intermediate couplings can be loose.
        if self._approximate and self.rho is None:
            return self.tolerance * (1 / 3 if final else 12)
        return self.tolerance * (1 / 10 if final else 1)

    def _solve(
        self, mapped: Array, extra_cost: Array | None, g: Array, epsilon: float, tolerance: float
    ) -> tuple[_Kernel, Array, Array]:
        """The kernel and the optimal potentials f and g, starting from `g`."""
        a, b, rho = self.source_weights, self.target_weights, self.rho
        single = self._approximate or self._entries > SINGLE_PRECISION_ENTRIES
        kernel = _Kernel(mapped, self.target, extra_cost, epsilon, g, single)
        if rho is None:
            ascend = self._newton if len(b) <= _MAX_NEWTON_TARGETS else self._lbfgs
            g = kernel.best_g(kernel.best_f(g, b), a)
            g = ascend(kernel, g, tolerance)
        damping = 1.0 if rho is None else rho / (rho + epsilon)
        f = damping * kernel.best_f(g, b)
        for _ in range(self.iterations):
            updated = damping * kernel.best_g(f, a)
            if b @ np.abs(np.expm1(np.minimum((g - updated) / epsilon, _MAX_EXPONENT))) < tolerance:
                break
            g, f = updated, damping * kernel.best_f(updated, b)
            if rho is not None:
                # The best common shift of the potentials; without it the total mass converges slowly.
                g = g - rho / 2 * (_log_mean_exp(a, -f / rho) - _log_mean_exp(b, -g / rho))
                f = damping * kernel.best_f(g, b)
        return kernel, f, g

    def _dual(self, kernel: _Kernel, g: Array) -> tuple[float, Array]:
        """The dual value at g, and its gradient: the mass that each column lacks."""
        a, b = self.source_weights, self.target_weights
        f = kernel.best_f(g, b)
        gradient = -b * np.expm1(np.minimum((g - kernel.best_g(f, a)) / kernel.epsilon, _MAX_EXPONENT))
        return float(a @ f + b @ g), gradient

    def _newton(self, kernel: _Kernel, g: Array, tolerance: float) -> Array:
        """Maximise the dual by Newton's method with Levenberg-Marquardt damping."""
        a, b, damping = self.source_weights, self.target_weights, 1.0
        value, gradient = self._dual(kernel, g)
        for _ in range(self.iterations):
            error = np.abs(gradient).sum()
            if error < tolerance or damping > 1e4:
                break
            factor = kernel.coupling(g, b, np.sqrt(a), in_place=False)
            factor[factor < 1e-12] = 0
            hessian = np.diag(b - gradient + damping * error * b + 1e-14) - factor.T @ factor
            trial = g + kernel.epsilon * np.linalg.solve(hessian, gradient)
            trial_value, trial_gradient = self._dual(kernel, trial)
            if trial_value > value:
                g, value, gradient = trial, trial_value, trial_gradient
                damping /= 2
            else:
                damping *= 8
                kernel.best_f(g, b)  # rebuilds the kernel if the trial moved it
        return g

    def _lbfgs(self, kernel: _Kernel, g: Array, tolerance: float) -> Array:
        """Maximise the dual by L-BFGS. SciPy's loads a second BLAS, whose threads triple the time."""
        history: deque[tuple[Array, Array, float]] = deque(maxlen=_LBFGS_MEMORY)
        preconditioner, max_step, step_size = kernel.epsilon / self.target_weights, 10 * kernel.epsilon, 1.0
        value, gradient = self._dual(kernel, g)
        for _ in range(self.iterations):
            if np.abs(gradient).sum() < tolerance or step_size < 1e-3:
                break
            step = step_size * np.clip(_lbfgs_direction(gradient, history, preconditioner), -max_step, max_step)
            trial_value, trial_gradient = self._dual(kernel, g + step)
            if trial_value <= value:
                step_size /= 4
                continue
            change = gradient - trial_gradient
            curvature = float(step @ change)
            if curvature > 0:
                history.append((step, change, curvature))
            g, value, gradient, step_size = g + step, trial_value, trial_gradient, 1.0
        return g


def _lbfgs_direction(gradient: Array, history: Sequence[tuple[Array, Array, float]], preconditioner: Array) -> Array:
    """The two-loop recursion. `history` holds each past step, its change of gradient, and their inner product."""
    direction, alphas = gradient, []
    for step, change, curvature in reversed(history):
        alphas.append(step @ direction / curvature)
        direction = direction - alphas[-1] * change
    direction = direction * preconditioner
    if history:
        _, change, curvature = history[-1]
        direction *= curvature / (change @ (preconditioner * change))
    for (step, change, curvature), alpha in zip(history, reversed(alphas), strict=True):
        direction += (alpha - change @ direction / curvature) * step
    return direction


def _log_mean_exp(weights: Array, exponents: Array) -> float:
    top = exponents.max()
    return float(top + np.log(weights @ np.exp(exponents - top)))
