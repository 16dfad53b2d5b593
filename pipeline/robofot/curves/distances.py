"""How far apart two sets of curves lie. Both come on one even grid, (n, T, d)."""

import numpy as np
from scipy.spatial.distance import cdist, pdist

from robofot.curves.trajectory import Array

LONE_REACH = 0.1  # of its travel, that a lone demonstration is taken to vary
DURATION_REACH = 2.5  # standard deviations, within which a new duration stays


def _points(curves: Array) -> Array:
    """Vectors whose Euclidean distance is the curves' root mean square difference."""
    return curves.reshape(len(curves), -1) / np.sqrt(curves[0].size)


def spread(curves: Array) -> float:
    """The root mean square deviation from the mean curve."""
    return float(np.sqrt(curves.var(axis=0).mean()))


def energy_distance(generated: Array, real: Array) -> float:
    """2 mean d(x, y) − mean d(x, x′) − mean d(y, y′), over all x pairs and distinct y pairs.

    The second term credits variety, so collapsing to the mean curve scores badly.
    """
    x, y = _points(generated), _points(real)
    among_real = pdist(y).mean() if len(y) > 1 else 0.0
    return float(2 * cdist(x, y).mean() - 2 * pdist(x).sum() / len(x) ** 2 - among_real)


def wasserstein_distance(first: Array, second: Array) -> float:
    """The 2-Wasserstein distance, with the root mean square difference as ground distance."""
    import ot

    cost = ot.dist(_points(first), _points(second))
    return float(np.sqrt(ot.emd2([], [], cost, numItermax=10**8)))
