"""Groups of recordings within a source that may show different tasks."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robofot.data.batch import Batch
from robofot.data.grasps import GripperScale
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array, interpolate
from robofot.data.warps import KNOTS

_POINTS = 30  # along a path
_SEPARATION = 6.0  # standard deviations within two groups that lie between their means; an even spread gives 3.5
_MIN_GAP = 0.25  # of the recordings' travel, likewise
_MIN_SIZE, _MIN_SHARE = 4, 0.05
_COMPONENTS, _MAX_GROUPS = 3, 6


def by_distance(curves: Array) -> Array:
    """(n, T, d) curves at points that are evenly spaced along each, which removes their timing."""
    smooth = gaussian_filter1d(curves, curves.shape[1] / 100, axis=1, mode="nearest")
    distances = np.pad(np.linalg.norm(np.diff(smooth, axis=1), axis=2).cumsum(axis=1), ((0, 0), (1, 0)))
    along = np.linspace(0, 1, _POINTS)
    return np.array([interpolate(along * own[-1], own, curve) for own, curve in zip(distances, curves, strict=True)])


def path_features(paths: Array) -> Array:
    """Vectors whose squared distance is the mean one between the points of these paths."""
    return paths.reshape(len(paths), -1) / np.sqrt(paths.shape[1])


def find_groups(source: Batch) -> list[np.ndarray]:
    """The rows of each group, the largest first, or none if the source is all of a kind.

    Recordings are told apart by their task's text, their objects and their number of grasps, and then by wide gaps
    between their paths or between where they grasp and release.
    """
    paths = by_distance(source.arm.grid(KNOTS))
    scale = GripperScale.of(source)
    stops = [paths[row, [0, -1]] for row in range(len(source))]
    # Where nearly every recording has a text of its own, the texts do not group them.
    by_text = len({item.task for item in source.trajectories}) <= _MAX_GROUPS
    labels: list[Hashable] = [None] * len(source)
    for row, item in enumerate(source.trajectories):
        times = [time for hold in scale.holds(item) for time in hold if time is not None] if scale else []
        stops[row] = np.vstack([stops[row], item.at(np.array(times))[:, arm_columns(item.joints)]])
        labels[row] = len(times), frozenset(item.objects), item.task if by_text else None

    least = max(_MIN_SIZE, _MIN_SHARE * len(source))
    waiting = [rows for rows in _rows_by_label(labels) if len(rows) >= least]
    groups: list[np.ndarray] = []
    while waiting:
        rows = waiting.pop()
        upper = _split(paths[rows], np.array([stops[row] for row in rows]), least)
        if upper is None or len(groups) + len(waiting) + 2 > _MAX_GROUPS:
            groups.append(rows)
        else:
            waiting += [rows[upper], rows[~upper]]
    return sorted(groups, key=len, reverse=True)[:_MAX_GROUPS] if len(groups) > 1 else []


def _rows_by_label(labels: Sequence[Hashable]) -> list[np.ndarray]:
    return [np.flatnonzero([it == label for it in labels]) for label in dict.fromkeys(labels)]


def _split(paths: Array, stops: Array, least: float) -> np.ndarray | None:
    """A mask of the rows beyond the clearest gap, along a principal component of the paths or of one stop."""
    count, travel = len(paths), np.sqrt(paths.var(axis=1).sum(axis=1).mean())
    sizes = np.arange(1, count)
    allowed = (sizes >= least) & (count - sizes >= least)
    best, upper = _SEPARATION, None
    for points in (path_features(paths), *stops.swapaxes(0, 1)) if allowed.any() else ():
        left, singular, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
        for scores in (left * singular).T[:_COMPONENTS]:
            ordered = np.sort(scores)
            below = ordered.cumsum()[:-1]
            gaps = -below / (count - sizes) - below / sizes  # the scores sum to 0
            within = np.sqrt((ordered.var() - gaps**2 * sizes * (count - sizes) / count**2).clip(1e-300))
            separations = np.where(allowed & (gaps > _MIN_GAP * travel), gaps / within, 0)
            if separations.max() > best:
                best, upper = separations.max(), scores > ordered[separations.argmax()]
    return upper
