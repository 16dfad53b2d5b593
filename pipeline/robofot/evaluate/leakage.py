"""Detecting that two recordings are one: copied, trimmed, resampled, rescaled, or read with other joints."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from robofot._hashing import digest
from robofot.data.trajectory import Trajectory
from robofot.evaluate.rescaled import rescaled_copies
from robofot.io.recordings import Recordings

_END_BYTES = 2**18  # of a file, at each end, that identify it

# Trimmed copies share fingerprints: hashes of a joint's successive values.
_RUN = 6  # values in one
_FACTORS = np.random.default_rng(0).integers(2**62, 2**63, _RUN).astype(np.uint64)
_DIGITS = 1e5  # values are rounded to this precision, which a copy in a text file keeps
_MAX_FINGERPRINTS = 64  # of a joint, that are looked for
_MIN_SHARED, _MIN_SHARE = 3, 0.25  # that a copy has: a count, and a share of those looked for
_MAX_OWNERS = 3  # one that more recordings of a set have comes from a script, and shows nothing

_known: WeakKeyDictionary[Trajectory, list[np.ndarray]] = WeakKeyDictionary()  # since a set meets several others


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


def origins(found: Recordings) -> list[str]:
    """The `origin` of each recording. Its values stand in where it has no file of its own."""
    places = found._origins
    return [origin(*places[it.name]) if it.name in places else digest(it.positions) for it in found]


def _fingerprints(values: np.ndarray) -> np.ndarray:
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


def _fingerprints_by_joint(recording: Trajectory) -> list[np.ndarray]:
    if recording not in _known:
        _known[recording] = list(map(_fingerprints, recording.positions.T))
    return _known[recording]


def _found_within(probed: Sequence[Trajectory], searched: Sequence[Trajectory]) -> Iterator[tuple[int, int]]:
    """Indices into both, where some fingerprints of a joint of `probed` are among a recording's in `searched`."""
    probes = [
        (index, fingerprints[:_MAX_FINGERPRINTS])
        for index, recording in enumerate(probed)
        for fingerprints in _fingerprints_by_joint(recording)
    ]
    owners: dict[int, set[int]] = {}
    for probe, (_, fingerprints) in enumerate(probes):
        for fingerprint in fingerprints.tolist():
            owners.setdefault(fingerprint, set()).add(probe)
    rare = np.array(sorted(key for key, found in owners.items() if len(found) <= _MAX_OWNERS), dtype=np.uint64)
    if not len(rare):
        return
    for index, recording in enumerate(searched):
        own = np.concatenate(_fingerprints_by_joint(recording))
        nearest = rare[np.minimum(np.searchsorted(rare, own), len(rare) - 1)]
        shared = np.unique(own[nearest == own]).tolist()
        for probe, count in Counter(probe for fingerprint in shared for probe in owners[fingerprint]).items():
            probed_index, sought = probes[probe]
            if count >= max(_MIN_SHARED, _MIN_SHARE * len(sought)):
                yield probed_index, index


def _trimmed_copies(first: Sequence[Trajectory], second: Sequence[Trajectory]) -> Iterator[tuple[int, int]]:
    yield from ((in_first, in_second) for in_second, in_first in _found_within(second, first))
    if first is not second:
        yield from _found_within(first, second)


def copies(
    first: Sequence[Trajectory],
    first_origins: Sequence[str],
    second: Sequence[Trajectory],
    second_origins: Sequence[str],
) -> set[tuple[int, int]]:
    """Pairs of an index into `first` and one into `second` that are one recording. The two may be one set."""
    found = {*_trimmed_copies(first, second), *(rescaled_copies(first, second) if first is not second else ())}
    values = [[digest(recording.positions) for recording in side] for side in (first, second)]
    for ours, theirs in ((first_origins, second_origins), values):
        place = {key: index for index, key in enumerate(ours)}
        found |= {(place[key], index) for index, key in enumerate(theirs) if key in place}
    return {(a, b) for a, b in found if first is not second or a != b}
