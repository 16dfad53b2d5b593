"""How far the pushes are believed, at each phase and in each coordinate."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from robofot.curves.distances import LONE_REACH
from robofot.curves.trajectory import Array
from robofot.transport.motion.coupling import Problem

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
            own = by_mean = own + LONE_REACH**2 * travel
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
