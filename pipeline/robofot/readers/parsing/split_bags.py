"""`rosbag record --split` cuts a recording into numbered files, whose clock runs on."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from robofot.errors import RobofotError
from robofot.readers.parsing.bag_files import open_bags

_PART = re.compile(r"(.*?)(_\d{4}(?:-\d\d){5})?_(\d{1,9})\.\w+")
_LONGEST_PAUSE = 10**8  # ns between two parts, or three of their messages


class _Part(NamedTuple):
    stem: Path
    date: str
    number: int
    path: Path


def _part(path: Path) -> _Part:
    found = _PART.fullmatch(path.name)
    return _Part(path.parent / found[1], found[2] or "", int(found[3]), path) if found else _Part(path, "", 0, path)


def _runs_on(before: _Part, after: _Part) -> bool:
    if (before.stem, before.number + 1) == (after.stem, after.number):
        with suppress(RobofotError), open_bags(before.path, after.path) as (first, second):
            interval = (first.span[1] - first.span[0]) / max(sum(first.counts.values()), 1)
            pause = abs(second.span[0] - first.span[1])
            return second.span[0] > first.span[0] and pause <= max(_LONGEST_PAUSE, 3 * interval)
    return False


def parts_together(files: Sequence[Path]) -> list[list[Path]]:
    """The files of each recording, in order."""
    groups: list[list[_Part]] = []
    for part in sorted(map(_part, files)):
        if groups and _runs_on(groups[-1][-1], part):
            groups[-1].append(part)
        else:
            groups.append([part])
    return [[part.path for part in group] for group in groups]
