"""A table's columns under their names, followed by a column for each item of its lists."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import itemgetter

from robofot.curves.layout import ANGLES
from robofot.curves.trajectory import Array
from robofot.errors import DataError, listing
from robofot.readers.parsing.cells import Table
from robofot.readers.parsing.clock_columns import find_clock
from robofot.readers.parsing.clocks import UNIT_NAMES, parse_times
from robofot.readers.parsing.headers import trimmed
from robofot.readers.parsing.limits import MAX_COLUMNS, check_shape, check_width
from robofot.readers.parsing.lists import is_list, items_of
from robofot.readers.parsing.numerals import are_plain, is_number, is_value
from robofot.readers.parsing.raw import Raw
from robofot.readers.parsing.units import UNIT_WORDS

_UNIT = re.compile(r"\s*[\[(（［]\s*([a-zµ°]+)\s*[\])）］]$|[_ /](deg|degrees|rad|radians)$", re.IGNORECASE)
_RESCALED = {
    *(word for word, unit in UNIT_WORDS.items() if unit == "deg"),
    *(word for word, unit in UNIT_NAMES.items() if unit != "s"),
}
_LOOKED_AT = 50  # rows
Cells = tuple[str, ...]


def _as_written(cell: str) -> str:
    # A leading apostrophe is how spreadsheets, and our own exports, keep a name from being a formula.
    return cell[1:] if re.match(r"'+[-=+@]", cell) else cell


def _name_and_unit(cell: str) -> tuple[str, str]:
    cell = _as_written(cell)
    found = _UNIT.search(cell[-40:])
    unit = (found[1] or found[2]).casefold() if found else ""
    known = found and (UNIT_WORDS.get(unit) in ANGLES or unit in UNIT_NAMES)
    return (cell[: -len(found[0])], unit) if found and known else (cell, "")


@lru_cache(maxsize=16)
def _own_columns(header: Cells, unit_row: Cells, group_row: Cells) -> tuple[Sequence[str], ...]:
    """Their names, units, labels and clues."""
    names, units = map(list, zip(*map(_name_and_unit, header), strict=True))
    for index, unit in enumerate(unit_row[: len(header)]):
        units[index] = units[index] or unit.strip("[]()（）［］ ").casefold()
    # A unit from a row of its own joins the label, so that what is written under that label reads back right.
    labels = [
        f"{label} ({unit})" if label == name and unit in _RESCALED else label
        for label, name, unit in zip(map(_as_written, header), names, units, strict=True)
    ]
    groups = [*group_row, *[""] * len(header)]
    clues = [f"{groups[at]}/{name}".lstrip("/") + f" ({units[at]})" * bool(units[at]) for at, name in enumerate(names)]
    return names, units, labels, clues


@dataclass(eq=False)
class Wide:
    """The first `width` columns are the file's own, so they keep their numbers."""

    table: Table
    header: Sequence[str] | None
    width: int

    @cached_property
    def _starts_plainly(self) -> bool:
        return len(self.table.rows[0]) >= self.width and are_plain(self.table.rows[0])

    @cached_property
    def lists(self) -> dict[int, list[list[str]]]:
        if self._starts_plainly:
            return {}
        rows = self.table.rows[:_LOOKED_AT]
        first = (next((row[at] for row in rows if at < len(row) and row[at]), "") for at in range(self.width))
        return {at: list(map(items_of, self.table.cells(at))) for at, cell in enumerate(first) if is_list(cell)}

    @cached_property
    def items(self) -> list[tuple[int, int]]:
        """For each further column, the list's column and the place in it."""
        if not self.lists and self.width <= MAX_COLUMNS:
            return []
        lengths = {column: max(map(len, lists)) for column, lists in self.lists.items()}
        check_width(self.table.place, self.width + sum(lengths.values()))
        check_shape(self.table.place, (len(self.table.rows), sum(lengths.values())))
        return [(column, index) for column, length in lengths.items() for index in range(length)]

    def cells(self, column: int) -> list[str]:
        if column < self.width:
            return self.table.cells(column)
        home, index = self.items[column - self.width]
        return [items[index] if index < len(items) else "" for items in self.lists[home]]

    def _check_rows(self, columns: list[int]) -> None:
        table, width, names = self.table, self.width, self.header
        for row, line in zip(table.rows, table.lines, strict=True) if set(map(len, table.rows)) != {width} else ():
            if len(row) < width:
                lacking = [column for column in columns if len(row) <= column < width] or range(len(row), width)
                missing = listing(names[column] if names else f"column {column}" for column in lacking)
                raise DataError(
                    f"{table.place}, line {line}: has {len(row)} of {width} cells, so it lacks {missing}. "
                    "Mend the line, or correct the header."
                )
            if len(row) > width and any(row[width:]):
                raise DataError(
                    f"{table.place}, line {line}: has {len(trimmed(row))} cells, but there are {width} columns. "
                    "Mend the line; with decimal commas, separate the cells by semicolons."
                )
        for home in {self.items[column - width][0] for column in columns if column >= width}:
            lengths = list(map(len, self.lists[home]))
            if len(distinct := set(lengths) - {0}) > 1:
                odd = lengths.index(min(distinct, key=lengths.count))
                raise DataError(
                    f"{table.place}, line {table.lines[odd]}: the list in column {home} has {lengths[odd]} items, "
                    "and others have not. Record the joints' names beside it, or mend the line."
                )

    def take(self, columns: list[int]) -> Array:
        self._check_rows(columns)
        own = len(columns) > 1 and max(columns) < self.width
        rows = map(itemgetter(*columns), self.table.rows) if own else zip(*map(self.cells, columns), strict=True)
        return self.table.numbers(list(rows), self.table.lines)

    def _wordy(self, column: int) -> bool:
        if column >= self.width:
            cells = [cell for cell in self.cells(column)[:_LOOKED_AT] if cell]
            return not any(is_value(cell) or cell == "..." for cell in cells)
        return not any(is_number(row[column]) for row in self.table.rows if column < len(row))

    def _describe(self, raw: Raw, header: Sequence[str]) -> list[str]:
        """Give `raw` its names, labels, clues and units, and return the units as they were written."""
        heading = self.table.heading
        names, units, labels, clues = _own_columns(tuple(header), tuple(heading.units), tuple(heading.groups))
        groups = [*heading.groups, *[""] * self.width]
        homes = [home for home, _ in self.items]
        raw.columns = [*names, *(f"{names[home]}_{index}" for home, index in self.items)]
        raw.labels = [*labels, *raw.columns[self.width :]]
        raw.clues = [*clues, *(f"{groups[home]}/{names[home]}/{index}" for home, index in self.items)]
        for home in self.lists:
            raw.clues[home] = ""  # its items speak for it
        units = [*units, *(units[home] for home in homes)]
        raw.units = {index: UNIT_WORDS[unit] for index, unit in enumerate(units) if unit in UNIT_WORDS}
        return units

    def raw(self) -> Raw:
        table = self.table
        raw = Raw(table.place, self.width + len(self.items), self.take, lines=table.lines, notes=table.notes)
        raw.read_time = lambda column: parse_times(table.place, self.cells(column), table.lines, table.rows[-1])
        raw.own_width, raw.sparse = self.width, True
        if self.header:
            units = self._describe(raw, self.header)
            raw.text_columns = frozenset(() if self._starts_plainly else filter(self._wordy, range(raw.width)))
            find_clock(raw, raw.columns or ())
            if raw.time_column is not None:
                raw.time_unit = raw.time_unit or UNIT_NAMES.get(units[raw.time_column])
        return raw
