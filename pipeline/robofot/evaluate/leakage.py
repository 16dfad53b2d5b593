"""Telling that two recordings are one: copied, trimmed, resampled, or read with other joints."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from robofot._hashing import digest
from robofot.data.trajectory import Trajectory

_END_BYTES = 2**18
_RUN = 6  # successive values that make one mark
_FACTORS = np.random.default_rng(0).integers(2**62, 2**63, _RUN).astype(np.uint64)
_DIGITS = 1e5
_MOST_MARKS = 64  # of a joint
_LEAST_SHARED = 3, 0.25  # marks, and their share of the fewer
_MOST_OWNERS = 3  # a mark that more recordings of one set have is a script's, and tells nothing
_SHAPE_SAMPLES = 24
_NEARER = 0.1  # than any other recording of its own set
_marked: WeakKeyDictionary[Trajectory, list[np.ndarray]] = WeakKeyDictionary()  # a set meets several others


@lru_cache(maxsize=8)
def _content(path: Path, changed: int) -> str:
    """A file by its size and its ends, which is quick for gigabytes; a folder by its files' names and sizes."""
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        largest = max(files, key=lambda file: file.stat().st_size)
        return digest(
            [(file.relative_to(path).as_posix(), file.stat().st_size) for file in files], _content(largest, changed)
        )
    with path.open("rb") as file:
        head, size = file.read(_END_BYTES), file.seek(0, 2)
        file.seek(max(size - _END_BYTES, len(head)))
        return digest(head, file.read(), size)


def origin(path: Path, name_within: str) -> str:
    """The same for all readings of one recording, whatever their options, and for copies of its file."""
    return digest(_content(path, path.stat().st_mtime_ns), name_within)


def _marks(values: np.ndarray) -> np.ndarray:
    """Hashes of one joint's runs of values. Trimming keeps those of the part that is left."""
    counts = np.round(values * _DIGITS).astype(np.int64)
    counts = counts[np.r_[True, np.diff(counts) != 0]]
    if len(counts) < _RUN:
        return np.zeros(0, np.uint64)
    runs = sliding_window_view(counts, _RUN)
    steps = np.sort(np.abs(np.diff(runs, axis=1)), axis=1)
    # An encoder that creeps count by count gives the same run in any recording.
    runs = runs[(np.diff(steps, axis=1) > 2).sum(axis=1) >= 2]
    return np.unique(runs.astype(np.uint64) @ _FACTORS * np.uint64(0x9E3779B97F4A7C15))


def _marks_by_joint(curve: Trajectory) -> list[np.ndarray]:
    if curve not in _marked:
        _marked[curve] = list(map(_marks, curve.positions.T))
    return _marked[curve]


def _trimmed_copies(first: Sequence[Trajectory], second: Sequence[Trajectory]) -> Iterator[tuple[int, int]]:
    """Looks for some marks of each joint of `second` among all of `first`'s, and the reverse."""
    for probed, whole, flipped in ((second, first, False), (first, second, True))[: 1 if first is second else 2]:
        probes = [
            (index, marks[:_MOST_MARKS]) for index, curve in enumerate(probed) for marks in _marks_by_joint(curve)
        ]
        owners: dict[int, set[int]] = {}
        for number, (_, marks) in enumerate(probes):
            for mark in marks.tolist():
                owners.setdefault(mark, set()).add(number)
        telling = np.array(sorted(m for m, found in owners.items() if len(found) <= _MOST_OWNERS), dtype=np.uint64)
        for index, curve in enumerate(whole if len(telling) else ()):
            marks = np.concatenate(_marks_by_joint(curve))
            hits = np.unique(marks[telling[np.minimum(np.searchsorted(telling, marks), len(telling) - 1)] == marks])
            for number, count in Counter(number for mark in hits.tolist() for number in owners[mark]).items():
                other, sought = probes[number]
                if count >= max(_LEAST_SHARED[0], _LEAST_SHARED[1] * len(sought)):
                    yield (other, index) if flipped else (index, other)


def _resampled_copies(first: Sequence[Trajectory], second: Sequence[Trajectory]) -> Iterator[tuple[int, int]]:
    """Recordings of `second` that are far nearer one of `first` than any other of their own set."""
    if first is second or len(first[0].joints) != len(second[0].joints):
        return
    theirs, own = (np.array([curve.stretched(_SHAPE_SAMPLES).ravel() for curve in side]) for side in (first, second))
    distinct = np.unique(own, axis=0)
    if len(distinct) > 1:
        apart = KDTree(distinct).query(own, 2)[0][:, 1]
        distances, nearest = KDTree(theirs).query(own, distance_upper_bound=_NEARER * apart.max())
        yield from ((int(nearest[index]), int(index)) for index in np.flatnonzero(distances < _NEARER * apart))


def copies(
    first: Sequence[Trajectory],
    first_origins: Sequence[str],
    second: Sequence[Trajectory],
    second_origins: Sequence[str],
) -> set[tuple[int, int]]:
    """Pairs of an index into `first` and one into `second` that are one recording. The two may be one set."""
    found = {*_trimmed_copies(first, second), *_resampled_copies(first, second)}
    values = [[digest(curve.positions) for curve in side] for side in (first, second)]
    for ours, theirs in ((first_origins, second_origins), values):
        place = {key: index for index, key in enumerate(ours)}
        found |= {(place[key], index) for index, key in enumerate(theirs) if key in place}
    return {(a, b) for a, b in found if first is not second or a != b}
