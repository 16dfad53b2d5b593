"""Partial optimal transport from the source to the demonstrations, which decides what is relevant.

For costs C between n source recordings of mass a = 1/n and m demonstrations of mass b = 1/m, it solves

    minimise   Σ π_lk (C_lk − λ) + ε Σ π_lk (log(π_lk / ab) − 1)
    such that  Σ_k π_lk ≤ a  and  Σ_l π_lk ≤ κ b.

Moving mass earns the price λ, so a recording that costs more than that stays where it is. No demonstration takes more
than κ times its share, so one odd demonstration cannot vouch for most of the source. A recording's *mass* is the
fraction of it that is moved. The demonstrations' dual potentials give that for new recordings too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from robofot.data.trajectory import Array

CAPACITY = 2.0  # κ
_PRICE = 4.0**2  # λ over the typical cost. Real takes of one task lie up to about four typical distances apart.
_RELEVANT_PERCENTILE = 20  # of the recordings' least costs, up to which they are presumed to show the task
_MIN_DISTANCE = 0.08  # of the demonstrations' travel: scripted ones can be far more alike than a task needs
_MAX_COST = 1e4  # times the price; it stands for the infinite cost of a recording that cannot be compared
_MAX_ITERATIONS, _TOLERANCE = 2000, 1e-6


@dataclass(frozen=True, eq=False)
class PartialTransport:
    """The solution, as what it takes to weigh any recording."""

    price: float  # λ
    epsilon: float
    potentials: Array  # (m,) over ε; below 0 for a demonstration that is full

    @classmethod
    def solve(cls, costs: Array, price: float, epsilon: float) -> "PartialTransport":
        """Sinkhorn's iteration for (n, m) costs, in which neither side's scaling may exceed 1."""
        count, demonstrations = costs.shape
        gains, potentials = cls(price, epsilon, np.zeros(0))._gains(costs), np.zeros(demonstrations)
        for _ in range(_MAX_ITERATIONS):
            own = np.minimum(0, np.log(demonstrations) - logsumexp(gains + potentials, axis=1))
            updated = np.minimum(0, np.log(CAPACITY * count) - logsumexp(gains + own[:, None], axis=0))
            converged, potentials = np.abs(updated - potentials).max() < _TOLERANCE, updated
            if converged:
                break
        return cls(price, epsilon, potentials)

    @classmethod
    def calibrated(cls, costs: Array, travel: float, rows: Any = slice(None)) -> "PartialTransport":
        """With ε the typical cost from one of these `rows` to its nearest demonstration, and λ a multiple of that.

        `travel` is the mean squared distance of a demonstration from its own centre.
        """
        nearest = costs[rows].min(axis=1)
        nearest = nearest[np.isfinite(nearest)]
        typical = _MIN_DISTANCE**2 * travel + 1e-300
        if len(nearest):
            plausible = nearest <= _PRICE * np.percentile(nearest, _RELEVANT_PERCENTILE)
            typical = max(float(np.median(nearest[plausible])), typical)
        return cls.solve(costs, _PRICE * typical, typical)

    def _gains(self, costs: Array) -> Array:
        return (self.price - np.minimum(costs, _MAX_COST * self.price)) / self.epsilon

    def masses(self, costs: Array) -> Array:
        """(n,) from 0 to 1."""
        log_masses = logsumexp(self._gains(costs) + self.potentials, axis=1) - np.log(costs.shape[1])
        return np.exp(np.minimum(log_masses, 0))

    def plan(self, costs: Array) -> Array:
        """π, (n, m)."""
        destinations = softmax(self._gains(costs) + self.potentials, axis=1)
        return self.masses(costs)[:, None] * destinations / len(costs)
