"""Copies of a recording with other values: resampled, in other units, or as a leader arm saw it.

Each joint is standardised, so its offset, scale and sign do not count, and neither does the joints' order. Takes of
one task are alike too, so a copy must be far more alike than those.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array, Trajectory, interpolate

_SAMPLES, _FINE_SAMPLES = 48, 300
_WINDOW = (0.03, 0.97)  # of the motion's energy; times are counted from there, so a lag or a trim does not matter
_MIN_SMOOTHNESS = 0.7  # the correlation of successive samples; a joint that holds still has only noise
_MIN_RANGE = 0.12  # of the wider joints' range; friction and play shape a smaller motion
_CANDIDATES, _RIVALS = 8, 5
_MAX_MISMATCH = 0.15  # in standard deviations of a typical joint
_NEARER = 0.3  # than the other takes together
_MIN_DETAIL = 0.015  # that those leave; a script's takes have none of their own
_CLEARLY_NEARER, _MIN_MATCHES = 0.25, 3  # than the next take, for at least so many and half of a set


def _standardised(values: Array) -> Array:
    """(T, d) to (d, T) rows of unit length, which are zero for a joint that holds still."""
    rows = (values - values.mean(axis=0)).T
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    moves = np.ptp(values, axis=0) > 1e-9 * np.abs(values).max()
    return rows * (moves & ((rows[:, 1:] * rows[:, :-1]).sum(axis=1) > _MIN_SMOOTHNESS))[:, None]


def _shapes(recording: Trajectory) -> Array:
    """(2, d, _SAMPLES): over the whole recording, and over the time in which it moves."""
    fine = recording.stretched(_FINE_SAMPLES)[:, arm_columns(recording.joints)]
    fine = median_filter(fine, (5, 1), mode="mirror")  # without a stale first sample
    smooth, phase = gaussian_filter1d(fine, 2, axis=0, mode="nearest"), np.linspace(0, 1, _FINE_SAMPLES)
    ranges = np.ptp(smooth, axis=0)
    moving = _standardised(fine).any(axis=1) & (ranges > _MIN_RANGE * np.quantile(ranges, 0.75))
    steps = (np.diff(_standardised(smooth)[moving], axis=1) ** 2).sum(axis=0)
    energy = np.r_[0, (steps + 1e-12).cumsum()]
    windows = (0, 1), np.interp(_WINDOW, energy / energy[-1], phase)
    shapes = [_standardised(interpolate(np.linspace(a, b, _SAMPLES), phase, smooth)) for a, b in windows]
    return np.array(shapes) * moving[:, None]


def _mismatches(shape: Array, others: Array) -> Array:
    """What the most alike joint of each of (n, d, T) others leaves of a median joint of a (d′, T) shape: (n,)."""
    if not shape.any():
        return np.ones(len(others))
    products = shape[shape.any(axis=1)] @ others.reshape(-1, others.shape[2]).T
    correlations = np.abs(products).reshape(-1, *others.shape[:2]).max(axis=2)
    return np.median(np.sqrt((1 - correlations**2).clip(0)), axis=0)


def _own_detail(shape: Array, rivals: Sequence[Array]) -> float:
    """What is left of a median joint, once the rivals' most alike joints have been mixed to fit it."""
    left = []
    for joint in shape[shape.any(axis=1)]:
        alike = np.array([rival[np.abs(rival @ joint).argmax()] for rival in rivals]).T
        left.append(np.linalg.norm(joint - alike @ np.linalg.lstsq(alike, joint, rcond=None)[0]))
    return float(np.median(left))


def _matches(theirs: Array, own: Array) -> Iterator[tuple[int, int]]:
    clear = []
    for row, shape in enumerate(own):
        mismatches = _mismatches(shape, theirs)
        best, *others = np.argsort(mismatches)[:_CANDIDATES].tolist()
        if mismatches[best] > _MAX_MISMATCH:
            continue
        at_home = _mismatches(shape, own)
        rivals = [(mismatches[it], theirs[it]) for it in others]
        rivals += [(at_home[it], own[it]) for it in np.argsort(at_home)[:_CANDIDATES] if it != row]
        rivals = sorted((it for it in rivals if it[0] > 1e-4), key=lambda it: it[0])[:_RIVALS]  # without duplicates
        if not rivals:
            continue
        detail = _own_detail(shape, [rival for _, rival in rivals])
        if mismatches[best] < _NEARER * detail and detail > _MIN_DETAIL:
            yield best, row
        if mismatches[best] < _CLEARLY_NEARER * rivals[0][0]:
            clear.append((best, row))
    if len({best for best, _ in clear}) >= max(_MIN_MATCHES, min(len(own), len(theirs)) / 2):
        yield from clear


def rescaled_copies(first: Sequence[Trajectory], second: Sequence[Trajectory]) -> set[tuple[int, int]]:
    """Pairs of an index into `first` and one into `second`."""
    theirs, own = (np.array(list(map(_shapes, side))).swapaxes(0, 1) for side in (first, second))
    found = set()
    for their_shapes, own_shapes in zip(theirs, own, strict=True):
        # The set with fewer joints may be some of the other's.
        if own_shapes.shape[1] <= their_shapes.shape[1]:
            found |= set(_matches(their_shapes, own_shapes))
        else:
            found |= {(row, best) for best, row in _matches(own_shapes, their_shapes)}
    return found
