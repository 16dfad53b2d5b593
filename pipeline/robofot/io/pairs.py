"""Which source recording goes with which target recording: by equal names, or from a small file."""

import csv
import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path, PurePosixPath
from unicodedata import normalize

from robofot.errors import DataError, listing
from robofot.io.files import read_text

_MOST_BYTES = 2**22
_ROLES = ("source", "target")
_FORM = "Write a source recording's name and a target recording's on each line, like demo_07,take_2."


def _key(name: str) -> str:
    return normalize("NFC", name.strip()).replace("\\", "/")


class _Names:
    """A set's recordings, found by name with or without a file's ending."""

    def __init__(self, names: Sequence[str], role: str) -> None:
        self.names, self.role = list(map(_key, names)), role

    def rows(self, name: str) -> list[int]:
        wanted = _key(name)
        bare = wanted.removesuffix(suffix) if (suffix := PurePosixPath(wanted).suffix)[1:2].isalpha() else wanted
        exact = [row for row, own in enumerate(self.names) if own == wanted]
        return exact or [row for row, own in enumerate(self.names) if own == bare]

    def row(self, name: str, place: str) -> int:
        if len(rows := self.rows(name)) == 1:
            return rows[0]
        if rows:
            raise DataError(f"{place}: {len(rows)} of the {self.role}'s recordings are named {name!r}. Rename them.")
        near = get_close_matches(name, self.names, n=3) or self.names
        raise DataError(
            f"{place}: the {self.role} has no recording {name!r}; it has {listing(near, 3)}. Give the source's name "
            "first, as `robofot inspect --all` shows it."
        )


def equal_names(source: Sequence[str], target: Sequence[str]) -> list[tuple[int, int]]:
    ours = _Names(source, "source")
    pairs = [(ours.row(name, "--pairs names"), demo) for demo, name in enumerate(target) if ours.rows(name)]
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
    """Each line's number, and its source's and target's names. Under a header, other columns are passed over."""
    header: tuple[str, list[int]] | None = None
    for number, line in enumerate(read_text(path, _MOST_BYTES, notes=[]).split("\n"), 1):
        if re.fullmatch(r'[\s,;|"]*(#.*)?|sep=.', line):
            continue
        splits = {delimiter: _split(line, delimiter) for delimiter in ",;\t| "}
        words = {delimiter: [cell.casefold() for cell in cells] for delimiter, cells in splits.items()}
        if found := next((delimiter for delimiter, cells in words.items() if set(_ROLES) <= set(cells)), None):
            header = found, [words[found].index(role) for role in _ROLES]
            continue
        options = list(splits.values())
        if header:
            row = splits[header[0]]
            options = [[row[column] for column in header[1] if column < len(row)]]
        names = [list(filter(None, cells)) for cells in options]
        if not (two := next((cells for cells in names if len(cells) == 2), None)):
            raise DataError(f"{path}, line {number}: has {len(names[0])} name(s), not 2. {_FORM}")
        yield number, two


def read_pairs(path: Path, source: Sequence[str], target: Sequence[str]) -> list[tuple[int, int]]:
    """(source index, target index) for each line."""
    sides = _Names(source, "source"), _Names(target, "target")
    partners: dict[int, tuple[int, int]] = {}
    for number, names in _lines(path):
        place = f"{path}, line {number}"
        row, demo = (side.row(name, place) for side, name in zip(sides, names, strict=True))
        if (earlier := partners.setdefault(demo, (row, number)))[0] != row:
            raise DataError(f"{place}: {target[demo]} has another partner on line {earlier[1]}. Keep one.")
    if not partners:
        raise DataError(f"{path}: lists no pairs. {_FORM}")
    return [(row, demo) for demo, (row, _) in partners.items()]
