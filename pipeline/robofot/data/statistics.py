"""How far apart two sets of curves lie. Both come on one even grid, (n, T, d).

Demonstrations may do one task in different postures, and the mean of two postures is none.
"""

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from robofot.data.trajectory import Array

SINGLE_DEMONSTRATION_SPREAD = 0.1  # of its travel, that a lone demonstration is taken to vary
MAX_DURATION_SIGMAS = 2.5  # standard deviations, within which a new duration stays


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


_POSTURE_GAP = 6.0  # standard deviations within a posture


def posture_centres(shapes: Array) -> Array:
    """Each curve's centre: the mean shape, or for a joint with two postures, the mean of its own."""
    centres = np.repeat(shapes.mean(axis=0, keepdims=True), len(shapes), axis=0)
    typical = np.median(np.sqrt(shapes.var(axis=0).mean(axis=0)))
    for joint in range(shapes.shape[2] if len(shapes) > 2 else 0):
        curves = shapes[..., joint] - centres[..., joint]
        scores = curves @ np.linalg.svd(curves, full_matrices=False)[2][0]
        ordered = np.sort(scores)
        upper = scores > ordered[np.diff(ordered).argmax()]
        if not upper.any():
            continue
        means = np.array([curves[~upper].mean(axis=0), curves[upper].mean(axis=0)])
        own = means[upper.astype(int)]
        within = np.sqrt(np.mean((curves - own) ** 2)) * np.sqrt(len(shapes) / (len(shapes) - 2))
        if np.sqrt(np.mean((means[0] - means[1]) ** 2)) > _POSTURE_GAP * max(within, typical):
            centres[..., joint] += own
    return centres


def most_typical(shapes: Array) -> int:
    """Which of the first 50 (n, T, d) shapes lies nearest to the others."""
    return int(squareform(pdist(shapes[:50].reshape(len(shapes[:50]), -1))).sum(axis=1).argmin())


def in_one_posture(shapes: Array) -> Array:
    """The shapes, all moved into the posture of the most typical."""
    centres = posture_centres(shapes)
    return shapes - centres + centres[most_typical(shapes)]
