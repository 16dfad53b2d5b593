"""Pair source recordings with target recordings: by equal names, or from a file that lists the pairs."""

import csv
import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path, PurePosixPath
from unicodedata import normalize

from robofot.errors import DataError, listing
from robofot.io.files import read_text

_MAX_BYTES = 2**22
_ROLES = ("source", "target")
_FORMAT_ADVICE = "Write a source recording's name and a target recording's on each line, like demo_07,take_2."


def _key(name: str) -> str:
    return normalize("NFC", name.strip()).replace("\\", "/")


class _Names:
    """Looks up a set's recordings by name, with or without a file suffix."""

    def __init__(self, names: Sequence[str], role: str) -> None:
        self.names, self.role = list(map(_key, names)), role

    def rows(self, name: str) -> list[int]:
        wanted = _key(name)
        suffix = PurePosixPath(wanted).suffix
        bare = wanted.removesuffix(suffix) if suffix[1:2].isalpha() else wanted  # the .2 of take.2 is no suffix
        exact = [row for row, known in enumerate(self.names) if known == wanted]
        return exact or [row for row, known in enumerate(self.names) if known == bare]

    def row(self, name: str, place: str) -> int:
        rows = self.rows(name)
        if len(rows) == 1:
            return rows[0]
        if rows:
            raise DataError(f"{place}: {len(rows)} of the {self.role}'s recordings are named {name!r}. Rename them.")
        near = get_close_matches(name, self.names, n=3) or self.names
        raise DataError(
            f"{place}: the {self.role} has no recording {name!r}; it has {listing(near, 3)}. Give the source's name "
            "first, as `robofot inspect --all` shows it."
        )


def equal_names(source: Sequence[str], target: Sequence[str]) -> list[tuple[int, int]]:
    """(source index, target index) for each target recording that has a source recording of the same name."""
    sources = _Names(source, "source")
    pairs = [(sources.row(name, "--pairs names"), demo) for demo, name in enumerate(target) if sources.rows(name)]
    if not pairs:
        raise DataError(
            f"No source recording ({listing(source, 3)}) has the name of a target recording ({listing(target, 3)}). "
            "List the pairs in a file, and give that to --pairs."
        )
    return pairs


def _split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each line's number, with its source name and target name. Under a header, other columns are ignored."""
    header: tuple[str, list[int]] | None = None
    for number, line in enumerate(read_text(path, _MAX_BYTES, notes=[]).split("\n"), 1):
        if re.fullmatch(r'[\s,;|"]*(#.*)?|sep=.', line):
            continue
        splits = {delimiter: _split(line, delimiter) for delimiter in ",;\t| "}
        words = {delimiter: [cell.casefold() for cell in cells] for delimiter, cells in splits.items()}
        found = next((delimiter for delimiter, cells in words.items() if set(_ROLES) <= set(cells)), None)
        if found:
            header = found, [words[found].index(role) for role in _ROLES]
            continue
        candidates = list(splits.values())
        if header:
            delimiter, columns = header
            row = splits[delimiter]
            candidates = [[row[column] for column in columns if column < len(row)]]
        names = [list(filter(None, cells)) for cells in candidates]
        pair = next((cells for cells in names if len(cells) == 2), None)
        if pair is None:
            raise DataError(f"{path}, line {number}: has {len(names[0])} name(s), not 2. {_FORMAT_ADVICE}")
        yield number, pair


def read_pairs(path: Path, source: Sequence[str], target: Sequence[str]) -> list[tuple[int, int]]:
    """(source index, target index) for each line."""
    sides = _Names(source, "source"), _Names(target, "target")
    partners: dict[int, tuple[int, int]] = {}
    for number, names in _lines(path):
        place = f"{path}, line {number}"
        row, demo = (side.row(name, place) for side, name in zip(sides, names, strict=True))
        earlier_row, earlier_line = partners.setdefault(demo, (row, number))
        if earlier_row != row:
            raise DataError(f"{place}: {target[demo]} has another partner on line {earlier_line}. Keep one.")
    if not partners:
        raise DataError(f"{path}: lists no pairs. {_FORMAT_ADVICE}")
    return [(row, demo) for demo, (row, _) in partners.items()]
