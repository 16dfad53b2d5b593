"""What parts a line's cells.

Where a table's samples start, and what the lines above them say of its columns.

Delimited text as rows of cells, and cells as numbers.
"""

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
    shown,
)
from robofot.io.files import MAX_COLUMNS, check_width

SEPARATORS = ("\t", ";", ",", "|", " ")
SNIFFED_LINES = 200
_SAMPLE, _SAMPLE_LENGTH = 30, 4000  # lines, and characters of each
_PLAIN = re.compile(rf"{NUMERAL}([,;\t]){NUMERAL}(?:\1{NUMERAL})*")
_UNSPLIT = re.compile(r"\d[\t;|]|\d +-?\d+,\d")


def split(line: str, separator: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def count_numbers(cells: Sequence[str]) -> int:
    """Of the cells that hold a number or a list."""
    return len(cells) if are_plain(cells) else sum(is_number(cell) or is_list(cell) for cell in cells)


def _merit(sample: Sequence[str], separator: str) -> tuple[float, float]:
    """The share of a typical row that is numbers, and their count."""
    try:
        rows = [[cell for cell in split(line, separator) if cell] for line in sample if separator in line + " "]
    except csv.Error:
        return 0, 0
    counted = [(row, count) for row in rows if (count := count_numbers(row)) and (len(row) > 1 or separator == " ")]
    if not counted or len(counted) < len(sample) / 4:
        return 0, 0
    # A cell that still holds another separator between digits was not split where it should be.
    shares = [
        count / len(row) * (not any(_UNSPLIT.search(cell) and not is_list(cell) for cell in row))
        for row, count in counted
    ]
    return median(shares), median(count for _, count in counted)


def find_separator(lines: Sequence[str]) -> str | None:
    """The separator under which the lines are rows of numbers, or None if they are under none."""
    filled = (line for line in reversed(lines[:SNIFFED_LINES]) if line.lstrip()[:1] not in "#")
    sample = [line[:_SAMPLE_LENGTH] for line in islice(filled, _SAMPLE)][::-1]
    plain = [_PLAIN.fullmatch(line) if "." in line else None for line in sample[-3:]]
    if len(sample) > 3 and all(plain) and plain[-1] and plain[-1][1] in sample[len(sample) // 2]:
        return plain[-1][1]
    merits = {separator: _merit(sample, separator) for separator in SEPARATORS}
    by_spaces = merits[" "][0] == 1 and merits[" "][1] >= 2
    fitting = [it for it in SEPARATORS[:-1] if merits[it][0] >= 0.15 and not (it == "," and by_spaces)]
    if fitting:
        return max(fitting, key=lambda separator: merits[separator][0] == 1)
    return " " if merits[" "][0] >= 0.3 and merits[" "][0] * merits[" "][1] >= 0.5 else None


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


CUT_LINE = "its last line, {}, is cut short and was dropped."


@dataclass(eq=False)
class Table:
    place: str
    heading: Heading
    rows: list[list[str]]
    lines: list[int]
    notes: list[tuple[str, str]] = field(default_factory=list)

    @property
    def header(self) -> list[str] | None:
        return self.heading.names

    def cells(self, column: int) -> list[str]:
        try:
            return list(map(itemgetter(column), self.rows))
        except IndexError:
            return [row[column] if column < len(row) else "" for row in self.rows]

    def numbers(self, cells: Sequence[Sequence[str]], lines: Sequence[int]) -> np.ndarray:
        """Rows of cells as floats, with decimal commas where no cell has a decimal point."""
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
                    shortened = " Print arrays whole: this one was shortened." * ("..." in cell)
                    raise DataError(
                        f"{self.place}, line {line}: {shown(cell)} is not a number.{shortened or ' Mend it.'}"
                    )
                if "," in cell and point:
                    raise DataError(
                        f"{self.place}, line {line}: the comma in {cell!r} may mark decimals or thousands, since "
                        f"{point!r} has a point. Save the file with one decimal mark and no thousands separator."
                    )
            values.append([np.nan if c.casefold() in MISSING else float(c.replace(",", ".")) for c in row])
        return np.array(values)


def _split_lines(place: str, text: str, separator: str) -> tuple[list[list[str]], list[int], dict[int, str]]:
    """The rows that are not empty, their lines' numbers, and the comments by theirs."""
    plain = separator != " " and not any(mark in text for mark in {'"', " ", "\t", "#", BREAK} - {separator})
    lines = text.removesuffix("\n").split("\n")
    if plain and max(map(len, lines)) <= MAX_COLUMNS and all(map(any, rows := [it.split(separator) for it in lines])):
        return rows, list(range(1, len(rows) + 1)), {}
    rows, numbers, comments, hidden = [], [], {}, 0
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_COLUMNS:
            count = len(line.split(None if separator == " " else separator, 100 * MAX_COLUMNS))
            check_width(f"{place}, line {number + hidden}", count - line.endswith(separator))
        if plain:
            cells = line.split(separator)
        elif line.lstrip().startswith("#") and not line.lstrip().upper().startswith("#N"):
            comments[number + hidden], cells = line.lstrip("# "), []
        else:
            try:
                cells = split(line.replace(BREAK, ""), separator)
            except csv.Error as error:
                raise DataError(f"{place}, line {number + hidden}: {error}. Check its quotes.") from error
        if any(cells):
            rows.append(cells)
            numbers.append(number + hidden)
        hidden += line.count(BREAK)
    return rows, numbers, comments


def _unfolded(row: list[str]) -> list[str]:
    return [item for cell in row for item in (items_of(cell) if cell.startswith(ITEM) else [cell])]


def _drop_cut_line(table: Table, text: str) -> None:
    """A logger that is killed leaves part of a line, with no line break after it or with too few cells."""
    if len(table.rows) < 3:
        return
    last, fewest = table.rows[-1], min(map(len, table.rows[-50:-1]))
    unreadable = is_value(table.rows[-2][min(len(last), fewest) - 1]) and not is_value(last[-1])
    broken = not text.endswith("\n") and (unreadable or "[" in last[-1] or (not last[-1] and table.rows[-2][-1]))
    opened = any("[" in cell for cell in last) and not any("[" in cell for cell in table.rows[-2])
    if len(last) < fewest or broken or opened:
        table.notes.append(("cut", CUT_LINE.format(table.lines.pop())))
        table.rows.pop()


def parse_table(place: str, text: str) -> Table:
    text = fold_lists(text)
    separator = find_separator(text[: 2**22].replace(BREAK, "").split("\n", 200))
    rows, numbers, comments = _split_lines(place, text, separator) if separator else ([], [], {})
    if not separator or not (heading := find_heading(rows, numbers, comments, separator)):
        kind = NoJoints if text.strip() else DataError
        raise kind(f"{place}: holds no rows of numbers. Give a table with one sample on each line.")
    table = Table(place, heading, rows[heading.start :], numbers[heading.start :])
    if heading.titles:
        table.notes.append(("title", f"{heading.titles} line(s) above the table were taken for a title."))
    _drop_cut_line(table, text)
    if ITEM in text and table.rows:
        table.rows = [
            [cell[1:] if cell.count(ITEM) == 1 and is_value(cell[1:]) else cell for cell in row] for row in table.rows
        ]
        first = trimmed(table.rows[0])
        if heading.names and len(first) < len(heading.names) == len(_unfolded(first)):  # a name for each item
            table.rows = list(map(_unfolded, table.rows))
    return table
