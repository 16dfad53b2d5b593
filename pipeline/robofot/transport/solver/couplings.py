"""The coupling step without entropy: exact, or with the power penalty."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.optimize import Bounds, minimize

from robofot.curves.trajectory import Array
from robofot.transport.solver.operator import squared_norms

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
