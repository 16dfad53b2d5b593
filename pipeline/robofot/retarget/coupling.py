"""A coupling that is free on the source's side: each demonstration picks the motions nearest to it.

How far the pushes are believed, at each phase and in each coordinate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist
from scipy.special import expit

from robofot.data.statistics import SINGLE_DEMONSTRATION_SPREAD
from robofot.data.trajectory import Array
from robofot.fot.operator import Affine

UNPAIRED = -1
_SHARPNESS = 4
_MOST_FOLDS = 5


def free_coupling(motions: Array, demos: Array, partners: np.ndarray | None = None) -> Array:
    """Weights (m, n) whose rows sum to 1, for (n, T, d) motions and (m, T, d) demonstrations.

    A weight falls with the cost over the nearest motion's, so it needs no unit. A known partner takes all of it.
    """
    costs = cdist(demos.reshape(len(demos), -1), motions.reshape(len(motions), -1), "sqeuclidean") + 1e-300
    return with_partners((costs.min(axis=1, keepdims=True) / costs) ** _SHARPNESS, partners)


def with_partners(weights: Array, partners: np.ndarray | None) -> Array:
    if partners is not None:
        known = np.flatnonzero(partners != UNPAIRED)
        weights[known] = 0
        weights[known, partners[known]] = 1
    return weights / weights.sum(axis=1, keepdims=True)


def barycentres(motions: Array, demos: Array, partners: np.ndarray | None = None) -> Array:
    """What the motions offer for each demonstration, (m, T, d)."""
    return np.tensordot(free_coupling(motions, demos, partners), motions, axes=1)


def folds(count: int) -> Sequence[tuple[np.ndarray, np.ndarray]]:
    """The demonstrations that are kept and left out. A lone one is both."""
    rows, parts = np.arange(count), min(count, _MOST_FOLDS)
    return [(rows[rows % parts != fold] if count > 1 else rows, rows[fold::parts]) for fold in range(parts)]


@dataclass(frozen=True, eq=False)
class Problem:
    """Shapes on one clock, and each demonstration's known partner among the source's, or UNPAIRED."""

    source: Array  # (n, T, ds)
    target: Array  # (m, T, dt)
    partners: np.ndarray  # (m,)

    def keeping(self, rows: np.ndarray) -> "Problem":
        return Problem(self.source, self.target[rows], self.partners[rows])

    def costs(self, motions: Array) -> Array:
        """How far the nearest `motions` miss the demonstrations, as mean squares (T, dt)."""
        return ((barycentres(motions, self.target, self.partners) - self.target) ** 2).mean(axis=0)

    def left_out_costs(self, fit: Callable[["Problem"], Affine]) -> Array:
        """The costs of demonstrations that the operator did not see."""
        costs = np.zeros(self.target.shape[1:])
        for kept, held in folds(len(self.target)):
            costs += len(held) * self.keeping(held).costs(fit(self.keeping(kept))(self.source))
        return costs / len(self.target)

    def own_costs(self) -> Array:
        """The same for the other demonstrations in the pushes' place: what the target knows without a source."""
        costs = np.zeros(self.target.shape[1:])
        for kept, held in folds(len(self.target)):
            costs += ((barycentres(self.target[kept], self.target[held]) - self.target[held]) ** 2).sum(axis=0)
        return costs / len(self.target)


RELATED = 0.5  # the trust from which a source counts as doing the target's task
_WIDTH = 0.04  # of the duration
_WORST, _BEST = -4.0, 1.5  # log ratios, beyond which no one place counts more
_FLUKE, _FLUKE_SPREAD = 0.14, 0.06  # the log ratio that unrelated motions reach at their luckiest


def _smoothed(values: Array, widths: float) -> Array:
    return gaussian_filter1d(values, widths * _WIDTH * len(values), axis=0)


def _log_ratio(own: Array, costs: Array) -> Array:
    floor = 0.02 * own.mean(axis=0) + 0.002 * own.mean() + 1e-300
    return np.log(own + floor) - np.log(costs + floor)


def _pooled(costs: Array, groups: np.ndarray) -> Array:
    same = groups[:, None] == groups
    return costs @ (same / same.sum(axis=0))


@dataclass(frozen=True, eq=False)
class Trust:
    local: Array  # (T, dt), from 0 to 1
    overall: float

    @classmethod
    def fixed(cls, value: float, shape: tuple[int, ...]) -> "Trust":
        return cls(np.full(shape, float(value)), float(value))

    @classmethod
    def explained(cls, costs: Array, own: Array) -> "Trust":
        """For known pairs: the share of a left-out demonstration's departure that its partner's push explains."""
        smooth = [_smoothed(it, 1) + 1e-300 for it in (costs, own)]
        return cls((1 - smooth[0] / smooth[1]).clip(0), max(1 - float(smooth[0].sum() / smooth[1].sum()), 0))

    @classmethod
    def earned(cls, problem: Problem, costs: Array, groups: np.ndarray, flexible: bool) -> "Trust":
        """The square of the demonstrations' own left-out cost over the pushes' `costs`, and at most 1.

        A few demonstrations make that ratio noisy, so it is smoothed, and pooled with the ratio of the whole.
        Coordinates with equal `groups` share their trust. A `flexible` operator can make any smooth motions pass
        for the demonstrations' mean, so it is trusted only if it clearly beats that mean.
        """
        count, travel = len(problem.target), problem.target.var(axis=1).mean(axis=0)
        own, by_mean = problem.own_costs(), problem.target.var(axis=0) * (count / max(count - 1, 1)) ** 2
        if own.mean() <= 1e-12 * travel.mean():
            own = by_mean = own + SINGLE_DEMONSTRATION_SPREAD**2 * travel
        costs, own, by_mean = (_smoothed(_pooled(it, groups), 0.5) for it in (costs, own, by_mean))
        weights = np.broadcast_to(np.sqrt(own.mean(axis=0)) + 1e-300, own.shape)
        logs = _log_ratio(own, costs).clip(_WORST, _BEST)
        pooled = (_smoothed(logs, 1) + np.average(logs.clip(-_BEST), weights=weights)) / 2
        local = _smoothed(np.exp(2 * np.minimum(pooled, 0)), 0.5)
        if flexible:
            lead = np.average(_log_ratio(by_mean, costs).clip(-_BEST, _BEST), weights=weights)
            local *= expit((lead - _FLUKE) / _FLUKE_SPREAD)
            sweeps = np.ptp(problem.target, axis=(0, 1))
            local[:, sweeps <= 1e-12 * sweeps.max()] = 0  # a joint that is locked stays so
        return cls(local, min(float(np.average(local, weights=weights)), 1.0))
