"""Where a table's samples start, and what the lines above them say of its columns."""

import csv
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import dropwhile, pairwise, zip_longest
from statistics import median

from robofot.readers.parsing.lists import ITEM, is_list, items_of
from robofot.readers.parsing.meanings import meaning_of
from robofot.readers.parsing.numerals import are_plain, is_number, is_value
from robofot.readers.parsing.separators import SEPARATORS, SNIFFED_LINES, count_numbers, split

_UNIT = re.compile(
    r"[\[(]?(s|sec|seconds|ms|us|µs|ns|rad|radians?|deg|degrees?|°|(rad|deg|°|mm?)/s(\^?2|²)?|n[.·]?m|n|mm?|%|percent"
    r"|counts|ticks|-|°c|hz|)[\])]?"
)
_ELECTRIC = re.compile(r"[\[(]?(m?a|v|w)[\])]?")
_TYPE = re.compile(r"(u?int|float|vector)\d*[a-z]?\d*|double|real|bool(ean)?|str(ing)?")
_LOOKED_AT = 500  # cells of a row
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
        with suppress(csv.Error):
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
    filled: Row = []
    for cell in [*upper, *[""] * (len(lower) - len(upper))]:
        filled.append(cell or "".join(filled[-1:]))
    pairs = list(zip_longest(filled, lower, fillvalue=""))
    apart = repeats or any(map(str.isdecimal, named))
    names = [
        ("_" if name.isdecimal() else "/").join(filter(None, (group, name))) if apart else name or group
        for group, name in pairs
    ]
    return names, [] if apart else [group for group, _ in pairs]


def _first_sample(rows: list[Row]) -> int | None:
    """By the count of numbers that the later rows have."""
    heads = [row[:_LOOKED_AT] for row in rows[:SNIFFED_LINES]]
    counts = list(filter(None, map(count_numbers, heads[-5:]))) or list(filter(None, map(count_numbers, heads)))
    typical = median(counts or [0])
    return next((index for index, row in enumerate(rows) if _is_data(row[:_LOOKED_AT], typical)), None)


def _numbered_heading(rows: list[Row], first: int) -> Heading | None:
    """Where the first row of numbers only counts the columns off."""
    if first + 1 == len(rows) or not _counts_off(row := rows[first]):
        return None
    numbers = list(filter(is_number, row))
    if first == 0 and numbers == list(map(str, range(len(numbers)))):  # pandas writes it for unnamed columns
        return Heading(1, trimmed([f"joint_{cell}" if is_number(cell) else cell for cell in row]))
    above = rows[first - 1] if first else []
    if len(set(above) - {""}) < len(trimmed(row)) - 1 and (both := _with_upper_row(above, row)):
        return Heading(first + 1, both[0], titles=first - 1)
    return None


def _is_annotation(cells: Row) -> bool:
    """A row of types, a rule, or the name of pandas' index."""
    return not count_numbers(cells) and (len(trimmed(cells)) == 1 or bool(_TYPE.match(cells[0].casefold())))


def _named_heading(tops: list[Row], width: int) -> Heading | None:
    """Among the rows above the first full one. Those after the header are data too, such as a gripper's."""
    named = [
        index
        for index, row in enumerate(tops)
        if _count_names(row) >= min(width / 2, 4)
        and not (index and (_are_units(row) or all(_TYPE.fullmatch(cell.casefold()) for cell in trimmed(row))))
    ]
    if not named:
        return None
    at = named[-1]
    heading = Heading(at + 1, trimmed(tops[at]), titles=at)
    both = _with_upper_row(tops[at - 1], tops[at]) if at else None
    if both and (at - 1 in named or not both[1]):
        heading = Heading(at + 1, trimmed(both[0]), groups=both[1], titles=at - 1)
    below = tops[at + 1 :]
    units = below.pop(0) if below and _are_units(below[0]) else []
    return replace(heading, start=len(tops) - len(list(dropwhile(_is_annotation, below))), units=units)


@lru_cache(maxsize=16)
def _is_plain_header(cells: tuple[str, ...]) -> bool:
    return all(cells) and not any(map(is_value, cells)) and _count_names(list(cells)) > len(cells) / 2


def _is_plain(rows: list[Row]) -> bool:
    """A name for each column, and then numbers, as most tables are."""
    alike = len(rows) > 2 and len(rows[0]) == len(rows[1]) == len(rows[-1]) and are_plain(rows[1] + rows[-1])
    return alike and not rows[1][-1].isdecimal() and _is_plain_header(tuple(rows[0]))


def find_heading(rows: list[Row], lines: list[int], comments: Mapping[int, str], separator: str) -> Heading | None:
    if _is_plain(rows):
        return Heading(1, rows[0])
    if (first := _first_sample(rows)) is None:
        return None
    sample = trimmed(rows[first])
    widths = {len(sample), sum(len(items_of(cell)) if cell.startswith(ITEM) else 1 for cell in sample)}
    tops = [_parted(row, separator, widths) for row in rows[: min(first, SNIFFED_LINES)]]
    heading = _numbered_heading(rows, first) or _named_heading(tops, len(sample))
    return heading or Heading(first, _commented_header(comments, lines[first], separator, widths), titles=first)


def _commented_header(comments: Mapping[int, str], before: int, separator: str, widths: set[int]) -> Row | None:
    for text in reversed([text for number, text in comments.items() if number < before][-SNIFFED_LINES:]):
        with suppress(csv.Error):
            cells = trimmed(_parted(split(text, separator), separator, widths))
            if len(cells) in widths:
                return cells if _count_names(cells) >= len(cells) - 1 else None
    return None
