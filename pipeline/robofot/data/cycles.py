"""Counting the cycles of a motion such as stirring or wiping."""

import numpy as np

from robofot.data.activity import runs
from robofot.data.batch import Batch
from robofot.data.grasps import strokes
from robofot.data.trajectory import Array

_SAMPLES = 400
_MIN_STROKE, _MIN_ANGLE = 0.06, 0.02  # of the widest joint range, and in radians
_MIN_STROKES = 5  # in a row; down and up for a pick and again for its drop are four
_SIZE_RATIO, _TIME_RATIO = 1.4, 1.7  # by which two successive strokes of a cycle may differ
_MIN_SHARE = 0.75  # of a set's recordings, which must have cycles
_PROBED = 12  # recordings that decide whether a set has


def _like_strokes(values: Array, least: float) -> int:
    """The most successive strokes of one joint that are alike in size and duration."""
    found = strokes(values, least)
    if len(found) < _MIN_STROKES:
        return 0
    sizes = np.abs([values[it.end] - values[it.begin] for it in found])
    lengths = np.array([it.end - it.begin for it in found])
    alike = (np.abs(np.diff(np.log(sizes))) < np.log(_SIZE_RATIO)) & (
        np.abs(np.diff(np.log(lengths))) < np.log(_TIME_RATIO)
    )
    return int(np.diff(runs(alike)).max(initial=-2)) + 2


def _cycles(curve: Array) -> int:
    least = max(_MIN_STROKE * np.ptp(curve, axis=0).max(), _MIN_ANGLE)
    most = max(_like_strokes(values, least) for values in curve.T)
    return (most + 1) // 2 if most >= _MIN_STROKES else 0


def count_cycles(batch: Batch) -> np.ndarray | None:
    """How often each recording goes back and forth, (n,), or None if most do not."""

    def counts(some: Batch) -> np.ndarray:
        length = min(some.length, _SAMPLES)
        return np.array([_cycles(some.take([row]).arm.grid(length)[0]) for row in range(len(some))])

    return counts(batch) if counts(batch.thinned(_PROBED)).astype(bool).mean() >= _MIN_SHARE else None
