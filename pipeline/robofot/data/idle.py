"""Taking a recording's idle ends off before it is aligned with others, and putting them back on a new motion.

A wait is measured as a share of the time in which the recording is active.
"""

from dataclasses import dataclass

import numpy as np

from robofot._memo import remembered
from robofot.data.activity import IDLE_SHARE, active_span, part_of
from robofot.data.batch import Batch
from robofot.data.trajectory import Array, Trajectory

_LONGEST = 0.4  # time warps absorb this much, if both sets wait alike
_SAME_WAIT = 0.07  # by which two sets' usual waits may then differ
_MARGIN = 0.03  # that is kept where they do not


@dataclass(frozen=True)
class Waits:
    """At the start and at the end: the longest wait that is left as it is, and what is kept of a longer one."""

    longest: tuple[float, ...] = (_LONGEST, _LONGEST)
    kept: tuple[float, ...] = (0.12, 0.12)

    @classmethod
    def between(cls, first: Batch, second: Batch) -> "Waits":
        """For two sets that are to be aligned. A short wait that both have is a part of the task."""
        ours, theirs = (np.array(list(map(_waits, batch.as_trajectories()))) for batch in (first, second))
        chance = 2 * np.sqrt(sum(it.clip(0, _LONGEST).var(axis=0) / len(it) for it in (ours, theirs)))
        alike = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < np.maximum(chance, _SAME_WAIT)
        alike &= np.maximum(np.quantile(ours, 0.75, axis=0), np.quantile(theirs, 0.75, axis=0)) < _LONGEST
        longest, kept = np.where(alike, _LONGEST, 2 * _MARGIN), np.where(alike, cls().kept, _MARGIN)
        return cls(tuple(longest.tolist()), tuple(kept.tolist()))


@remembered
def _waits(trajectory: Trajectory) -> Array:
    near, far = (trajectory.time[active_span(trajectory, share)][[0, -1]] for share in (IDLE_SHARE, 4 * IDLE_SHARE))
    # At a steady acceleration from rest, the first quarter of a way takes as long as the other three.
    begin, end = (near + (near - far).clip(-0.1 * np.ptp(near), 0.1 * np.ptp(near))).clip(*trajectory.time[[0, -1]])
    return np.array([begin - trajectory.time[0], trajectory.time[-1] - end]) / (end - begin)


@remembered
def _trimmed(trajectory: Trajectory, allowed: Waits) -> tuple[Trajectory, Array]:
    time, waits = trajectory.time, _waits(trajectory)
    if (waits <= allowed.longest).all():
        return trajectory, np.zeros(2)
    before, after = np.where(waits > allowed.longest, waits - allowed.kept, 0) * trajectory.duration / (1 + waits.sum())
    first = max(int(np.searchsorted(time, time[0] + before, side="right")) - 1, 0)
    last = min(int(np.searchsorted(time, time[-1] - after)), len(time) - 1)
    kept = part_of(trajectory, slice(first, last + 1))
    return kept, np.array([time[first] - time[0], time[-1] - time[last]]) / kept.duration


def trimmed(batch: Batch, allowed: Waits | None = None) -> tuple[Batch, Array]:
    """The batch without long waits, and what was cut, (n, 2), over the new durations. An array keeps its shape."""
    kept, shares = zip(*(_trimmed(item, allowed or Waits()) for item in batch.as_trajectories()), strict=True)
    if not np.any(shares):
        return batch, np.array(shares)
    if batch.timed:
        return Batch(trajectories=kept), np.array(shares)
    return Batch(array=np.array([item.stretched(batch.length) for item in kept])), np.array(shares)


def with_idle_ends(trajectory: Trajectory, shares: Array) -> Trajectory:
    """An evenly sampled trajectory that first and last holds still, for these (2,) shares of its duration."""
    steps = len(trajectory.time) - 1
    before, after = np.round(shares * steps).astype(int)
    if not before and not after:
        return trajectory
    rows = np.arange(-before, steps + after + 1).clip(0, steps)
    return trajectory._resampled(trajectory.time[rows], np.arange(len(rows)) * trajectory.duration / steps)
