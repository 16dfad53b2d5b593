"""Delimited text as rows of cells, and cells as numbers."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import itemgetter

import numpy as np

from robofot.errors import DataError
from robofot.readers.parsing.headers import Heading, find_heading, trimmed
from robofot.readers.parsing.limits import MAX_COLUMNS, check_width
from robofot.readers.parsing.lists import BREAK, ITEM, fold_lists, items_of, shown
from robofot.readers.parsing.numerals import MISSING, is_value
from robofot.readers.parsing.raw import NoJoints
from robofot.readers.parsing.separators import find_separator, split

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
