"""Validating a map against the demonstrations: the one-sided coupling, held-out costs, and the trust that they give.

The coupling here is a soft nearest-neighbour assignment. It solves no transport problem.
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

UNPAIRED = -1  # in `partners`, a demonstration with no known source motion
RELATED = 0.5  # the trust from which a source counts as doing the target's task
_COST_EXPONENT = 4  # a coupling weight falls with this power of the cost
_MAX_FOLDS = 5
_SMOOTHING = 0.04  # of the duration; a few demonstrations give noisy costs
_MIN_LOG_RATIO, _MAX_LOG_RATIO = -4.0, 1.5  # clipping keeps any one phase from deciding the trust
_COORDINATE_FLOOR, _OVERALL_FLOOR = 0.02, 0.002  # of the mean costs; added so that tiny costs give no extreme ratios
_CHANCE_LEAD, _CHANCE_LEAD_WIDTH = 0.14, 0.06  # the log ratio that unrelated motions reach at best, and its margin


def free_coupling(motions: Array, demos: Array, partners: np.ndarray | None = None) -> Array:
    """Weights (m, n) whose rows sum to 1, for (n, T, d) motions and (m, T, d) demonstrations.

    A weight depends on the cost relative to the nearest motion's, so it needs no unit. The columns are unconstrained.
    """
    costs = cdist(demos.reshape(len(demos), -1), motions.reshape(len(motions), -1), "sqeuclidean") + 1e-300
    return with_partners((costs.min(axis=1, keepdims=True) / costs) ** _COST_EXPONENT, partners)


def with_partners(weights: Array, partners: np.ndarray | None) -> Array:
    """Normalise the rows of (m, n) weights, after giving each known partner its whole row in place."""
    if partners is not None:
        known = np.flatnonzero(partners != UNPAIRED)
        weights[known] = 0
        weights[known, partners[known]] = 1
    return weights / weights.sum(axis=1, keepdims=True)


def _barycentres(motions: Array, demos: Array, partners: np.ndarray | None = None) -> Array:
    """For each demonstration, the weighted mean of the motions coupled to it: (m, T, d)."""
    return np.tensordot(free_coupling(motions, demos, partners), motions, axes=1)


def folds(count: int) -> Sequence[tuple[np.ndarray, np.ndarray]]:
    """Each fold's training and held-out rows. A single demonstration is both."""
    rows, parts = np.arange(count), min(count, _MAX_FOLDS)
    if count == 1:
        return [(rows, rows)]
    return [(rows[rows % parts != fold], rows[fold::parts]) for fold in range(parts)]


def costs_of_the_mean(demos: Array) -> Array:
    """The leave-one-out squared error (T, d) of predicting each demonstration by the mean of the others."""
    return demos.var(axis=0) * (len(demos) / max(len(demos) - 1, 1)) ** 2


@dataclass(frozen=True, eq=False)
class Problem:
    """Time-aligned shapes of both sides, and each demonstration's known partner in the source, or UNPAIRED."""

    source: Array  # (n, T, ds)
    target: Array  # (m, T, dt)
    partners: np.ndarray  # (m,)

    def costs(self, motions: Array) -> Array:
        """The mean squared error (T, dt) between the demonstrations and the `motions` coupled to them."""
        return ((_barycentres(motions, self.target, self.partners) - self.target) ** 2).mean(axis=0)

    def held_out_costs(self, fit: Callable[["Problem"], Affine]) -> Array:
        """`costs` of the mapped source, on demonstrations that `fit` did not see."""
        costs = np.zeros(self.target.shape[1:])
        for train, held in folds(len(self.target)):
            affine = fit(self._with_demos(train))
            costs += len(held) * self._with_demos(held).costs(affine(self.source))
        return costs / len(self.target)

    def target_only_costs(self) -> Array:
        """The same with the other demonstrations in place of the mapped source."""
        costs = np.zeros(self.target.shape[1:])
        for train, held in folds(len(self.target)):
            costs += ((_barycentres(self.target[train], self.target[held]) - self.target[held]) ** 2).sum(axis=0)
        return costs / len(self.target)

    def _with_demos(self, rows: np.ndarray) -> "Problem":
        return Problem(self.source, self.target[rows], self.partners[rows])


@dataclass(frozen=True, eq=False)
class Trust:
    """The weight of the mapped source against a blend of the demonstrations, from 0 to 1."""

    local: Array  # (T, dt), at each phase and in each coordinate
    overall: float

    @classmethod
    def fixed(cls, value: float, shape: tuple[int, ...]) -> "Trust":
        return cls(np.full(shape, float(value)), float(value))

    @classmethod
    def from_pairs(cls, predicted: Array, demos: Array) -> "Trust":
        """The fraction of the demonstrations' variance that held-out predictions from their partners explain."""
        costs = _smoothed(((predicted - demos) ** 2).mean(axis=0), 1) + 1e-300
        by_mean = _smoothed(costs_of_the_mean(demos), 1) + 1e-300
        return cls((1 - costs / by_mean).clip(0), max(1 - float(costs.sum() / by_mean.sum()), 0))

    @classmethod
    def from_costs(cls, problem: Problem, costs: Array, groups: np.ndarray, flexible: bool) -> "Trust":
        """(The target-only cost / the mapped source's held-out `costs`)², at most 1.

        A few demonstrations make that ratio noisy, so it is smoothed, and pooled with the overall ratio.
        Coordinates with equal `groups` share their trust. A `flexible` operator can make any smooth motions resemble
        the demonstrations' mean, so it is trusted only if it clearly beats that mean.
        """
        target_only, by_mean = problem.target_only_costs(), costs_of_the_mean(problem.target)
        travel = problem.target.var(axis=1).mean(axis=0)
        if target_only.mean() <= 1e-12 * travel.mean():  # one demonstration, or identical ones
            target_only = by_mean = target_only + SINGLE_DEMONSTRATION_SPREAD**2 * travel
        costs, target_only, by_mean = (_smoothed(_pooled(it, groups), 0.5) for it in (costs, target_only, by_mean))
        weights = np.broadcast_to(np.sqrt(target_only.mean(axis=0)) + 1e-300, target_only.shape)
        log_ratios = _log_ratio(target_only, costs).clip(_MIN_LOG_RATIO, _MAX_LOG_RATIO)
        overall_log_ratio = np.average(log_ratios.clip(-_MAX_LOG_RATIO), weights=weights)
        pooled = (_smoothed(log_ratios, 1) + overall_log_ratio) / 2
        local = _smoothed(np.exp(2 * np.minimum(pooled, 0)), 0.5)
        if flexible:
            lead = np.average(_log_ratio(by_mean, costs).clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO), weights=weights)
            local *= expit((lead - _CHANCE_LEAD) / _CHANCE_LEAD_WIDTH)
            ranges = np.ptp(problem.target, axis=(0, 1))
            local[:, ranges <= 1e-12 * ranges.max()] = 0  # a locked joint stays locked
        return cls(local, min(float(np.average(local, weights=weights)), 1.0))


def _smoothed(values: Array, widths: float) -> Array:
    return gaussian_filter1d(values, widths * _SMOOTHING * len(values), axis=0)


def _log_ratio(reference: Array, costs: Array) -> Array:
    floor = _COORDINATE_FLOOR * reference.mean(axis=0) + _OVERALL_FLOOR * reference.mean() + 1e-300
    return np.log(reference + floor) - np.log(costs + floor)


def _pooled(costs: Array, groups: np.ndarray) -> Array:
    """Each coordinate's cost replaced by the mean of its group."""
    same = groups[:, None] == groups
    return costs @ (same / same.sum(axis=0))
