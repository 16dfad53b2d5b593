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


def split(
    labels: Sequence[str], train: int, seed: int, test_from: int | None = None, what: str = "The target"
) -> Split:
    """Permute the groups. The first give `train` recordings, or as few more as keeps groups whole; the rest,
    or those from position `test_from` on, are for testing."""
    members: dict[str, list[int]] = {}
    for index, label in enumerate(labels):
        members.setdefault(label, []).append(index)
    groups = list(members.values())
    chosen = Split([], [])
    position = 0
    for group in (groups[index] for index in np.random.default_rng(seed).permutation(len(groups))):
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
