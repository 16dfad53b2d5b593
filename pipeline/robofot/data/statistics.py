"""Statistics of sets of trajectories on one even grid, (n, T, d): spread, distances between sets, and postures."""

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from robofot.data.trajectory import Array

SINGLE_DEMONSTRATION_SPREAD = 0.1  # the variation assumed for a single demonstration, as a fraction of its travel
MAX_DURATION_SIGMAS = 2.5  # standard deviations of the log duration, within which a new duration stays
_POSTURE_GAP = 6.0  # two postures lie at least this many within-posture standard deviations apart
_MEDOID_CANDIDATES = 50  # bounds the number of pairwise distances


def spread(curves: Array) -> float:
    """The root mean square deviation from the mean trajectory."""
    return float(np.sqrt(curves.var(axis=0).mean()))


def _points(curves: Array) -> Array:
    """Vectors whose Euclidean distance is the trajectories' root mean square difference."""
    return curves.reshape(len(curves), -1) / np.sqrt(curves[0].size)


def energy_distance(generated: Array, real: Array) -> float:
    """2 mean d(x, y) − mean d(x, x′) − mean d(y, y′), over all generated pairs and distinct real pairs.

    The second term rewards variety, so collapsing to the mean trajectory scores badly.
    """
    x, y = _points(generated), _points(real)
    among_real = pdist(y).mean() if len(y) > 1 else 0.0
    return float(2 * cdist(x, y).mean() - 2 * pdist(x).sum() / len(x) ** 2 - among_real)


def wasserstein_distance(first: Array, second: Array) -> float:
    """The 2-Wasserstein distance, with the root mean square difference as ground distance."""
    import ot

    cost = ot.dist(_points(first), _points(second))
    return float(np.sqrt(ot.emd2([], [], cost, numItermax=10**8)))


def posture_centres(shapes: Array) -> Array:
    """Each trajectory's centre, (n, T, d): the mean, or for a joint with two postures, the mean of its own posture.

    Demonstrations may do one task in two postures, and the mean of two postures is not a valid one.
    """
    count = len(shapes)
    centres = np.repeat(shapes.mean(axis=0, keepdims=True), count, axis=0)
    if count <= 2:
        return centres
    typical_spread = np.median(np.sqrt(shapes.var(axis=0).mean(axis=0)))
    for joint in range(shapes.shape[2]):
        # Split at the widest gap along the first principal component.
        deviations = shapes[..., joint] - centres[..., joint]
        scores = deviations @ np.linalg.svd(deviations, full_matrices=False)[2][0]
        ordered = np.sort(scores)
        upper = scores > ordered[np.diff(ordered).argmax()]
        if not upper.any():
            continue
        means = np.array([deviations[~upper].mean(axis=0), deviations[upper].mean(axis=0)])
        own_means = means[upper.astype(int)]
        within = np.sqrt(np.mean((deviations - own_means) ** 2)) * np.sqrt(count / (count - 2))
        between = np.sqrt(np.mean((means[0] - means[1]) ** 2))
        if between > _POSTURE_GAP * max(within, typical_spread):
            centres[..., joint] += own_means
    return centres


def medoid(shapes: Array) -> int:
    """The index of the medoid of the first `_MEDOID_CANDIDATES` trajectories."""
    candidates = shapes[:_MEDOID_CANDIDATES]
    distances = squareform(pdist(candidates.reshape(len(candidates), -1)))
    return int(distances.sum(axis=1).argmin())


def in_one_posture(shapes: Array) -> Array:
    """The trajectories, all shifted into the posture of the most typical one."""
    centres = posture_centres(shapes)
    return shapes - centres + centres[medoid(shapes)]
