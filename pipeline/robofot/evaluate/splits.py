"""Splitting a target by whole recording."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from robofot.errors import DataError


@dataclass(frozen=True)
class Split:
    train: list[int]
    test: list[int]


def group_labels(names: Sequence[str], pattern: str | None, what: str = "The target") -> list[str]:
    """Recordings whose names agree where `pattern` matches belong together."""
    if pattern is None:
        return list(names)
    matches = [re.search(pattern, name) for name in names]
    if None in matches:
        raise DataError(f"{what}: groups {pattern!r} does not match {names[matches.index(None)]!r}. Correct it.")
    return [match[1] if match.lastindex else match[0] for match in matches if match]


def joined(labels: Sequence[str], same: Iterable[tuple[int, int]]) -> list[str]:
    """The labels after joining every two groups that hold the `same` recording."""
    groups = DisjointSet(labels)
    for first, second in same:
        groups.merge(labels[first], labels[second])
    names: dict[str, str] = {}
    return [names.setdefault(groups[label], label) for label in labels]


def _shuffled_groups(labels: Sequence[str], seed: int) -> list[list[int]]:
    members: dict[str, list[int]] = {}
    for index, label in enumerate(labels):
        members.setdefault(label, []).append(index)
    groups = list(members.values())
    return [groups[index] for index in np.random.default_rng(seed).permutation(len(groups))]


def k_fold(labels: Sequence[str], count: int, seed: int) -> list[Split]:
    """At most `count` splits, which between them test on each group once. With one group there are none."""
    groups = _shuffled_groups(labels, seed)
    count = min(count, len(groups))
    if count < 2:
        return []
    tests = [sorted(index for group in groups[fold::count] for index in group) for fold in range(count)]
    return [Split(sorted(set(range(len(labels))) - set(test)), test) for test in tests]


def split(
    labels: Sequence[str], train: int, seed: int, test_from: int | None = None, what: str = "The target"
) -> Split:
    """Permute the groups. The first give `train` recordings, or as few more as keeps groups whole; the rest,
    or those from position `test_from` on, are for testing."""
    groups = _shuffled_groups(labels, seed)
    chosen = Split([], [])
    position = 0
    for group in groups:
        if position < train:
            chosen.train.extend(group)
        elif position >= (test_from or 0):
            chosen.test.extend(group)
        position += len(group)
    if not chosen.test:
        grouped = f" in {len(groups)} group(s)" if len(groups) < len(labels) else ""
        later = f" from position {test_from} on" if test_from else ""
        raise DataError(
            f"{what} has too few demonstrations: {len(labels)}{grouped}, which leaves none to test on{later} after "
            f"{train} to learn from. Lower split.train (--train), or record more."
        )
    return chosen
