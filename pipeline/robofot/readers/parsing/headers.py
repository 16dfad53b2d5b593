"""Where a table's samples start, and what the lines above them say of its columns."""

import csv
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise, zip_longest
from statistics import median

from robofot.readers.parsing.lists import ITEM, is_list, items_of
from robofot.readers.parsing.meanings import meaning_of
from robofot.readers.parsing.numerals import is_number, is_value
from robofot.readers.parsing.separators import SEPARATORS, SNIFFED_LINES, count_numbers, split

_UNIT = re.compile(
    r"[\[(]?(s|sec|seconds|ms|us|µs|ns|rad|radians?|deg|degrees?|°|(rad|deg|°|mm?)/s(\^?2|²)?|n[.·]?m|n|mm?|%|percent"
    r"|counts|ticks|-|°c|hz|)[\])]?"
)
_ELECTRIC = re.compile(r"[\[(]?(m?a|v|w)[\])]?")
_TYPE = re.compile(r"(u?int|float|vector)\d*[a-z]?\d*|double|real|bool(ean)?|str(ing)?")
Row = list[str]


@dataclass(frozen=True)
class Heading:
    start: int  # the first row of samples
    names: Row | None = None
    units: Sequence[str] = ()
    groups: Sequence[str] = ()  # what a further row of the header says of each column
    titles: int = 0


def trimmed(cells: Row) -> Row:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _count_names(cells: Row) -> int:
    return 0 if count_numbers(cells) else sum(not _UNIT.fullmatch(cell.casefold()) for cell in cells)


def _are_units(cells: Row) -> bool:
    others = [cell for cell in map(str.casefold, cells) if not _UNIT.fullmatch(cell)]
    return all(map(_ELECTRIC.fullmatch, others)) and len(others) < len(list(filter(None, cells)))


def _is_data(cells: Row, typical_numbers: float) -> bool:
    values = sum(is_value(cell) or is_list(cell) for cell in cells if cell)
    words = all(cell.startswith(ITEM) and not any(map(is_number, items_of(cell))) for cell in cells if cell)
    return values > typical_numbers / 2 and count_numbers(cells) > 0 and not words


def _counts_off(cells: Row) -> bool:
    """0, 1, 2 or 1, 2, 3, perhaps several times over."""
    numbers = [int(cell) if cell.isdecimal() and len(cell) < 6 else -9 for cell in cells if is_number(cell)]
    steps = [after == before + 1 or after in (0, 1) for before, after in pairwise(numbers)]
    return len(numbers) > 2 and numbers[0] in (0, 1) and all(steps) and max(numbers) > 1


def _parted(cells: Row, separator: str, widths: set[int]) -> Row:
    """A header that was written as a list, or with another separator than the samples."""
    if len(trimmed(cells)) not in widths:
        line = separator.join(trimmed(cells))
        for other in [items_of(line)] if line.startswith(ITEM) else (split(line, it) for it in SEPARATORS):
            if len(trimmed(other)) in widths:
                return other
    return cells


def _with_upper_row(upper: Row, lower: Row) -> tuple[Row, Row] | None:
    """Names and their groups, if the row above is part of the header and no title. Merged cells are filled in."""
    upper = ["" if cell.startswith("Unnamed: ") else cell for cell in upper]
    lower = ["" if cell.startswith("Unnamed: ") else cell for cell in lower]
    named = list(filter(None, lower))
    telling = {cell for cell in upper if cell and (meaning_of(cell).role or meaning_of(cell).evidence)}
    repeats = len(set(named)) < len(named)
    if len(trimmed(upper)) > len(lower) + 1 or len(list(filter(None, upper))) < 2 or not (repeats or len(telling) > 1):
        return None
    filled = accumulate([*upper, *[""] * (len(lower) - len(upper))], lambda before, cell: cell or before)
    pairs = list(zip_longest(filled, lower, fillvalue=""))
    apart = repeats or any(map(str.isdecimal, named))
    names = [
        ("_" if name.isdecimal() else "/").join(filter(None, (group, name))) if apart else name or group
        for group, name in pairs
    ]
    return names, [] if apart else [group for group, _ in pairs]


def find_heading(rows: list[Row], lines: list[int], comments: Mapping[int, str], separator: str) -> Heading | None:
    counts = [count for row in rows[:SNIFFED_LINES][-5:] if (count := count_numbers(row[:500]))]
    counts = counts or [count for row in rows[:SNIFFED_LINES] if (count := count_numbers(row[:500]))]
    typical = median(counts or [0])
    first = next((index for index, row in enumerate(rows) if _is_data(row[:500], typical)), None)
    if first is None:
        return None
    width = len(trimmed(rows[first]))
    widths = {width, sum(len(items_of(cell)) if cell.startswith(ITEM) else 1 for cell in trimmed(rows[first]))}
    if first + 1 < len(rows) and _counts_off(rows[first]):
        numbers = [cell for cell in rows[first] if is_number(cell)]
        if first == 0 and numbers == list(map(str, range(len(numbers)))):  # pandas writes it for unnamed columns
            return Heading(1, trimmed([f"joint_{cell}" if is_number(cell) else cell for cell in rows[0]]))
        above = rows[first - 1] if first else []
        if len(set(above) - {""}) < width - 1 and (both := _with_upper_row(above, rows[first])):
            return Heading(first + 1, both[0], titles=first - 1)
    tops = []
    for row in rows[:first][:SNIFFED_LINES]:
        with suppress(csv.Error):
            row = _parted(row, separator, widths)
        tops.append(row)
    # Rows with few numbers between the header and the first full row are data too, such as a gripper's.
    named = [
        index
        for index, row in enumerate(tops)
        if _count_names(row) >= min(width / 2, 4)
        and not (index and (_are_units(row) or all(_TYPE.fullmatch(cell.casefold()) for cell in trimmed(row))))
    ]
    if not named:
        return Heading(first, _commented_header(comments, lines[first], separator, widths), titles=first)
    at, start, units = named[-1], named[-1] + 1, []
    if (len(named) > 1 and named[-2] == at - 1 and (both := _with_upper_row(tops[at - 1], tops[at]))) or (at and (both := _with_upper_row(tops[at - 1], tops[at])) and not both[1]):
        names, groups, at = *both, at - 1
    else:
        names, groups = tops[at], []
    if start < first and _are_units(rows[start]):
        units, start = rows[start], start + 1
    while (
        start < first
        and not count_numbers(rows[start])
        and (len(trimmed(rows[start])) == 1 or _TYPE.match(rows[start][0].casefold()))
    ):
        start += 1  # a row of types, a rule, or the name of pandas' index
    return Heading(start, trimmed(names), units, groups, at)


def _commented_header(comments: Mapping[int, str], before: int, separator: str, widths: set[int]) -> Row | None:
    for text in reversed([text for number, text in comments.items() if number < before][-SNIFFED_LINES:]):
        with suppress(csv.Error):
            cells = trimmed(_parted(split(text, separator), separator, widths))
            if len(cells) in widths:
                return cells if _count_names(cells) >= len(cells) - 1 else None
    return None
