"""Two publishers that give the same joints on one topic."""

from collections import defaultdict
from collections.abc import Hashable
from itertools import pairwise

import numpy as np

from robofot.curves.trajectory import Array
from robofot.readers.parsing.raw import Raw

_LEAST_SWITCHES = 4  # fewer are one publisher that was restarted
_APART = 5  # how much further two clocks lie from each other than either wanders


def _runs_backwards(time: np.ndarray) -> bool:
    return bool((time < np.maximum.accumulate(time)).sum() > max(3, 0.05 * len(time)))


def _by_delay(delays: np.ndarray) -> list[Hashable]:
    """Publishers on two machines show in how late their messages arrive."""
    ordered = np.sort(delays)
    cut = int(np.diff(ordered).argmax())
    clear = ordered[cut + 1] - ordered[cut] > _APART * max(np.ptp(ordered[: cut + 1]), np.ptp(ordered[cut + 1 :]))
    return ((delays > ordered[cut]) & clear).tolist()


def _by_stillness(values: Array) -> list[Hashable]:
    """A publisher of defaults, like joint_state_publisher, says one pose over and over between the real ones."""
    poses, which, counts = np.unique(values, axis=0, return_inverse=True, return_counts=True)
    same = which.ravel() == counts.argmax()
    others = np.abs(values[~same] - poses[counts.argmax()]).max(axis=1)
    interleaved = len(others) > 1 and np.median(others) > 0.1 and np.count_nonzero(np.diff(same)) > len(same) / 10
    return (same & interleaved).tolist()


def _groups(labels: list[Hashable]) -> list[list[int]]:
    """Each publisher's places, if several take turns."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for index, label in enumerate(labels):
        groups[label].append(index)
    switches = sum(before != after for before, after in pairwise(labels))
    return list(groups.values()) if switches >= max(_LEAST_SWITCHES, 2 * len(groups)) else []


def from_one_publisher(raw: Raw, rows: np.ndarray, values: Array) -> np.ndarray:
    """Of the `rows`, those of the publisher that moves and has the most messages."""
    if raw.senders is None or len(rows) < 2 * _LEAST_SWITCHES:
        return rows
    groups = _groups([raw.senders[row] for row in rows.tolist()]) or _groups(_by_stillness(values[rows]))
    clocks = raw.time is not None and raw.arrivals is not None
    if not groups and raw.time is not None and raw.arrivals is not None and _runs_backwards(raw.time[rows]):
        groups = _groups(_by_delay((raw.arrivals - raw.time)[rows]))
    if groups:
        kept = max(groups, key=lambda own: (bool(np.ptp(values[rows[own]], axis=0).any()), len(own)))
        share = f"only one's {len(kept)} of {len(rows)} messages were read"
        raw.notes.append(("publishers", f"{len(groups)} publishers give the same joints, so {share}."))
        rows = rows[kept]
    if clocks and raw.time is not None and _runs_backwards(raw.time[rows]):
        raw.time = raw.arrivals
        raw.notes.append(("time", "the messages' stamps run backwards, so the times of their arrival were used."))
    return rows
