"""Parse delimited text: detect the separator and the header, split the lines, and convert cells to numbers."""

import csv
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import dropwhile, islice, pairwise, zip_longest
from operator import itemgetter
from statistics import median

import numpy as np

from robofot.errors import DataError
from robofot.io.columns.names import meaning_of
from robofot.io.columns.raw import NoJoints
from robofot.io.columns.values import (
    BREAK,
    ITEM,
    MISSING,
    NUMERAL,
    are_plain,
    fold_lists,
    is_list,
    is_number,
    is_value,
    items_of,
    quote_cell,
)
from robofot.io.files import MAX_COLUMNS, Notes, check_width

_Row = list[str]
CUT_LINE = "its last line, {}, is cut short and was dropped."

# Detecting the separator and the header looks only at the start of a file.
_SEPARATORS = ("\t", ";", ",", "|", " ")  # in order of preference
_SNIFFED_CHARACTERS, _SNIFFED_LINES, _SNIFFED_CELLS = 2**22, 200, 500
_SAMPLE_LINES, _SAMPLE_LINE_LENGTH = 30, 4000  # the lines on which each separator is tried
_MIN_NUMERIC_SHARE = 0.15  # of a typical row's cells, for a separator to fit
_MIN_NUMERIC_SHARE_BY_SPACES = 0.3  # higher, since spaces also split prose

_PLAIN_ROW = re.compile(rf"{NUMERAL}([,;\t]){NUMERAL}(?:\1{NUMERAL})*")
_UNSPLIT = re.compile(r"\d[\t;|]|\d +-?\d+,\d")  # a cell that still holds a separator between numbers
_UNIT = re.compile(
    r"[\[(]?(s|sec|seconds|ms|us|µs|ns|rad|radians?|deg|degrees?|°|(rad|deg|°|mm?)/s(\^?2|²)?|n[.·]?m|n|mm?|%|percent"
    r"|counts|ticks|-|°c|hz|)[\])]?"
)
_ELECTRIC_UNIT = re.compile(r"[\[(]?(m?a|v|w)[\])]?")  # also plausible as names, so they count only beside other units
_TYPE = re.compile(r"(u?int|float|vector)\d*[a-z]?\d*|double|real|bool(ean)?|str(ing)?")


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def _count_numbers(cells: Sequence[str]) -> int:
    """How many cells hold a number or a list."""
    return len(cells) if are_plain(cells) else sum(is_number(cell) or is_list(cell) for cell in cells)


def _score(sample: Sequence[str], separator: str) -> tuple[float, float]:
    """Under this separator: the share of a typical row's cells that are numbers, and their count."""
    shares, counts = [], []
    for line in sample:
        if separator not in line + " ":
            continue
        try:
            row = [cell for cell in _split(line, separator) if cell]
        except csv.Error:
            return 0, 0
        count = _count_numbers(row)
        if count and (len(row) > 1 or separator == " "):
            is_unsplit = any(_UNSPLIT.search(cell) and not is_list(cell) for cell in row)
            shares.append(0 if is_unsplit else count / len(row))
            counts.append(count)
    if not counts or len(counts) < len(sample) / 4:
        return 0, 0
    return median(shares), median(counts)


def find_separator(lines: Sequence[str]) -> str | None:
    """The separator that splits the lines into rows of numbers, or None if none does."""
    uncommented = (line for line in reversed(lines[:_SNIFFED_LINES]) if line.lstrip()[:1] not in "#")
    sample = [line[:_SAMPLE_LINE_LENGTH] for line in islice(uncommented, _SAMPLE_LINES)][::-1]
    # The fast path: the last lines are plain numbers with decimal points.
    plain = [_PLAIN_ROW.fullmatch(line) if "." in line else None for line in sample[-3:]]
    if len(sample) > 3 and all(plain) and plain[-1] and plain[-1][1] in sample[len(sample) // 2]:
        return plain[-1][1]
    space_share, space_count = _score(sample, " ")
    shares = {separator: _score(sample, separator)[0] for separator in _SEPARATORS if separator != " "}
    if space_share == 1 and space_count >= 2:
        del shares[","]  # the commas are decimal marks
    fitting = [separator for separator, share in shares.items() if share >= _MIN_NUMERIC_SHARE]
    if fitting:
        return max(fitting, key=lambda separator: shares[separator] == 1)
    return " " if space_share >= _MIN_NUMERIC_SHARE_BY_SPACES and space_share * space_count >= 0.5 else None


@dataclass(frozen=True)
class _Heading:
    """What the lines above a table's samples say."""

    start: int  # the first row of samples
    names: _Row | None = None
    units: Sequence[str] = ()
    groups: Sequence[str] = ()  # from the upper row of a header in two rows
    titles: int = 0  # lines above the header


def trimmed(cells: _Row) -> _Row:
    """The cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _count_names(cells: _Row) -> int:
    return 0 if _count_numbers(cells) else sum(not _UNIT.fullmatch(cell.casefold()) for cell in cells)


def _are_units(cells: _Row) -> bool:
    others = [cell for cell in map(str.casefold, cells) if not _UNIT.fullmatch(cell)]
    return all(map(_ELECTRIC_UNIT.fullmatch, others)) and len(others) < len(list(filter(None, cells)))


def _is_data(cells: _Row, typical_numbers: float) -> bool:
    values = sum(is_value(cell) or is_list(cell) for cell in cells if cell)
    words = all(cell.startswith(ITEM) and not any(map(is_number, items_of(cell))) for cell in cells if cell)
    return values > typical_numbers / 2 and _count_numbers(cells) > 0 and not words


def _is_enumeration(cells: _Row) -> bool:
    """Whether the row's numbers count 0, 1, 2 or 1, 2, 3, perhaps several times over."""
    numeric = list(filter(is_number, cells))
    if len(numeric) < 3 or not all(cell.isdecimal() and len(cell) < 6 for cell in numeric):
        return False
    numbers = list(map(int, numeric))
    counts_up = all(after in (0, 1, before + 1) for before, after in pairwise(numbers))
    return numbers[0] in (0, 1) and counts_up and max(numbers) > 1


def _resplit(cells: _Row, separator: str, widths: set[int]) -> _Row:
    """Split a header again if it was written as a list, or with another separator than the samples."""
    if len(trimmed(cells)) in widths:
        return cells
    line = separator.join(trimmed(cells))
    candidates = [items_of(line)] if line.startswith(ITEM) else (_split(line, other) for other in _SEPARATORS)
    with suppress(csv.Error):
        for candidate in candidates:
            if len(trimmed(candidate)) in widths:
                return candidate
    return cells


def _with_upper_row(upper: _Row, lower: _Row) -> tuple[_Row, _Row] | None:
    """The names and groups of a header in two rows, or None if the `upper` row is only a title."""
    upper = ["" if cell.startswith("Unnamed: ") else cell for cell in upper]  # pandas writes this for an empty name
    lower = ["" if cell.startswith("Unnamed: ") else cell for cell in lower]
    named = list(filter(None, lower))
    recognised = {cell for cell in upper if cell and (meaning_of(cell).role or meaning_of(cell).evidence)}
    repeats = len(set(named)) < len(named)
    fits = len(trimmed(upper)) <= len(lower) + 1 and len(list(filter(None, upper))) >= 2
    if not fits or not (repeats or len(recognised) > 1):
        return None
    groups: _Row = []
    names: _Row = []
    needs_prefix = repeats or any(map(str.isdecimal, named))
    for cell, name in zip_longest(upper, lower, fillvalue=""):
        group = cell or (groups[-1] if groups else "")  # a merged cell is written only once
        groups.append(group)
        if needs_prefix and group and name:
            names.append(f"{group}_{name}" if name.isdecimal() else f"{group}/{name}")
        else:
            names.append(name or group)
    return names, [] if needs_prefix else groups


def _first_sample(rows: list[_Row]) -> int | None:
    """The first row of samples, recognised by having about as many numbers as the later rows."""
    heads = [row[:_SNIFFED_CELLS] for row in rows[:_SNIFFED_LINES]]
    counts = list(filter(None, map(_count_numbers, heads[-5:]))) or list(filter(None, map(_count_numbers, heads)))
    typical = median(counts or [0])
    return next((index for index, row in enumerate(rows) if _is_data(row[:_SNIFFED_CELLS], typical)), None)


def _numbered_heading(rows: list[_Row], first: int) -> _Heading | None:
    """The heading, if the first row of numbers only numbers the columns."""
    row = rows[first]
    if first + 1 == len(rows) or not _is_enumeration(row):
        return None
    numbers = list(filter(is_number, row))
    if first == 0 and numbers == list(map(str, range(len(numbers)))):  # pandas writes it for unnamed columns
        return _Heading(1, trimmed([f"joint_{cell}" if is_number(cell) else cell for cell in row]))
    above = rows[first - 1] if first else []
    has_groups = len(set(above) - {""}) < len(trimmed(row)) - 1
    both = _with_upper_row(above, row) if has_groups else None
    return _Heading(first + 1, both[0], titles=first - 1) if both else None


def _is_annotation(cells: _Row) -> bool:
    """Whether the row gives types, is a ruled line, or names the index of a pandas table."""
    return not _count_numbers(cells) and (len(trimmed(cells)) == 1 or bool(_TYPE.match(cells[0].casefold())))


def _named_heading(top_rows: list[_Row], width: int) -> _Heading | None:
    """The heading among the rows above the first full sample. Short rows below it, such as a gripper's, are data."""
    named = []
    for index, row in enumerate(top_rows):
        is_units_or_types = _are_units(row) or all(_TYPE.fullmatch(cell.casefold()) for cell in trimmed(row))
        if _count_names(row) >= min(width / 2, 4) and not (index and is_units_or_types):
            named.append(index)
    if not named:
        return None
    at = named[-1]
    heading = _Heading(at + 1, trimmed(top_rows[at]), titles=at)
    both = _with_upper_row(top_rows[at - 1], top_rows[at]) if at else None
    if both and (at - 1 in named or not both[1]):
        heading = _Heading(at + 1, trimmed(both[0]), groups=both[1], titles=at - 1)
    below = top_rows[at + 1 :]
    units = below.pop(0) if below and _are_units(below[0]) else []
    return replace(heading, start=len(top_rows) - len(list(dropwhile(_is_annotation, below))), units=units)


@lru_cache(maxsize=16)
def _is_plain_header(cells: tuple[str, ...]) -> bool:
    return all(cells) and not any(map(is_value, cells)) and _count_names(list(cells)) > len(cells) / 2


def _is_plain(rows: list[_Row]) -> bool:
    """The fast path: a name for each column, and then only numbers."""
    alike = len(rows) > 2 and len(rows[0]) == len(rows[1]) == len(rows[-1]) and are_plain(rows[1] + rows[-1])
    return alike and not rows[1][-1].isdecimal() and _is_plain_header(tuple(rows[0]))


def _find_heading(rows: list[_Row], lines: list[int], comments: Mapping[int, str], separator: str) -> _Heading | None:
    if _is_plain(rows):
        return _Heading(1, rows[0])
    first = _first_sample(rows)
    if first is None:
        return None
    sample = trimmed(rows[first])
    widths = {len(sample), len(_unfolded(sample))}
    top_rows = [_resplit(row, separator, widths) for row in rows[: min(first, _SNIFFED_LINES)]]
    heading = _numbered_heading(rows, first) or _named_heading(top_rows, len(sample))
    return heading or _Heading(first, _commented_header(comments, lines[first], separator, widths), titles=first)


def _commented_header(comments: Mapping[int, str], before: int, separator: str, widths: set[int]) -> _Row | None:
    """A header in a comment above the samples, as `numpy.savetxt` writes it."""
    for text in reversed([text for number, text in comments.items() if number < before][-_SNIFFED_LINES:]):
        with suppress(csv.Error):
            cells = trimmed(_resplit(_split(text, separator), separator, widths))
            if len(cells) in widths:
                return cells if _count_names(cells) >= len(cells) - 1 else None
    return None


@dataclass(eq=False)
class Table:
    """The samples as rows of text cells, with each row's line in the file."""

    place: str
    heading: _Heading
    rows: list[_Row]
    lines: list[int]
    notes: Notes = field(default_factory=list)

    @property
    def header(self) -> list[str] | None:
        return self.heading.names

    def cells(self, column: int) -> list[str]:
        try:
            return list(map(itemgetter(column), self.rows))
        except IndexError:
            return [row[column] if column < len(row) else "" for row in self.rows]

    def numbers(self, cells: Sequence[Sequence[str]], lines: Sequence[int]) -> np.ndarray:
        """Convert rows of cells to floats. Commas are decimal marks, unless some cell has a decimal point."""
        try:
            if "_" not in "".join(map("".join, cells)):  # Python reads 1_0 as 10
                return np.array(cells, dtype=float)
        except ValueError:
            pass
        point = next((cell for row in cells for cell in row if "." in cell), None)
        values = []
        for row, line in zip(cells, lines, strict=True):
            for cell in row:
                if not is_value(cell):
                    remedy = "Print arrays whole: this one was shortened" if "..." in cell else "Fix it"
                    raise DataError(f"{self.place}, line {line}: {quote_cell(cell)} is not a number. {remedy}.")
                if "," in cell and point:
                    raise DataError(
                        f"{self.place}, line {line}: the comma in {cell!r} may mark decimals or thousands, since "
                        f"{point!r} has a point. Save the file with one decimal mark and no thousands separator."
                    )
            values.append([np.nan if cell.casefold() in MISSING else float(cell.replace(",", ".")) for cell in row])
        return np.array(values)


def _split_lines(place: str, text: str, separator: str) -> tuple[list[_Row], list[int], dict[int, str]]:
    """The non-empty rows, their line numbers, and the comments by line number."""
    plain = separator != " " and not any(mark in text for mark in {'"', " ", "\t", "#", BREAK} - {separator})
    lines = text.removesuffix("\n").split("\n")
    if plain and max(map(len, lines)) <= MAX_COLUMNS:
        rows = [line.split(separator) for line in lines]
        if all(map(any, rows)):
            return rows, list(range(1, len(rows) + 1)), {}
    rows, numbers, comments, number = [], [], {}, 1
    for line in lines:
        if len(line) > MAX_COLUMNS:
            count = len(line.split(None if separator == " " else separator, 100 * MAX_COLUMNS))
            check_width(f"{place}, line {number}", count - line.endswith(separator))
        if plain:
            cells = line.split(separator)
        elif line.lstrip().startswith("#") and not line.lstrip().upper().startswith("#N"):  # #N/A is a value
            comments[number], cells = line.lstrip("# "), []
        else:
            try:
                cells = _split(line.replace(BREAK, ""), separator)
            except csv.Error as error:
                raise DataError(f"{place}, line {number}: {error}. Check its quotes.") from error
        if any(cells):
            rows.append(cells)
            numbers.append(number)
        number += 1 + line.count(BREAK)
    return rows, numbers, comments


def _unfolded(row: list[str]) -> list[str]:
    """The row with each list's items as cells of their own."""
    cells = []
    for cell in row:
        cells += items_of(cell) if cell.startswith(ITEM) else [cell]
    return cells


def _unwrap_single(cell: str) -> str:
    """A list of one number, as that number."""
    return cell[1:] if cell.count(ITEM) == 1 and is_value(cell[1:]) else cell


def _drop_cut_line(table: Table, text: str) -> None:
    """Drop the incomplete last line that a killed logger leaves."""
    if len(table.rows) < 3:
        return
    last, fewest = table.rows[-1], min(map(len, table.rows[-50:-1]))
    unreadable = is_value(table.rows[-2][min(len(last), fewest) - 1]) and not is_value(last[-1])
    ends_mid_cell = not text.endswith("\n") and (unreadable or "[" in last[-1] or (not last[-1] and table.rows[-2][-1]))
    has_open_list = any("[" in cell for cell in last) and not any("[" in cell for cell in table.rows[-2])
    if len(last) < fewest or ends_mid_cell or has_open_list:
        table.notes.append(("cut", CUT_LINE.format(table.lines.pop())))
        table.rows.pop()


def parse_table(place: str, text: str) -> Table:
    text = fold_lists(text)
    separator = find_separator(text[:_SNIFFED_CHARACTERS].replace(BREAK, "").split("\n", _SNIFFED_LINES))
    rows, numbers, comments = _split_lines(place, text, separator) if separator else ([], [], {})
    heading = _find_heading(rows, numbers, comments, separator) if separator else None
    if heading is None:
        kind = NoJoints if text.strip() else DataError
        raise kind(f"{place}: holds no rows of numbers. Give a table with one sample on each line.")
    table = Table(place, heading, rows[heading.start :], numbers[heading.start :])
    if heading.titles:
        table.notes.append(("title", f"{heading.titles} line(s) above the table were taken for a title."))
    _drop_cut_line(table, text)
    if ITEM in text and table.rows:
        table.rows = [list(map(_unwrap_single, row)) for row in table.rows]
        first = trimmed(table.rows[0])
        if heading.names and len(first) < len(heading.names) == len(_unfolded(first)):  # a name for each item
            table.rows = list(map(_unfolded, table.rows))
    return table
