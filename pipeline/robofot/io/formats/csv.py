"""A table's columns under their names, followed by a column for each item of its lists.

Tables whose rows name their own joints: bagpy, pandas and `ros2 topic echo --csv`, or a row for each joint.

`rostopic echo -p` exports of JointState, alone or inside a larger message.

The header describes the first message only. Later ones may name other joints, and then their cells shift.

CSV and other delimited text, with one sample on each line.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import takewhile
from operator import itemgetter
from pathlib import Path

import numpy as np

from robofot.data.layout import ANGLES
from robofot.data.trajectory import Array
from robofot.errors import DataError, listing
from robofot.io.columns.names import Role, meaning_of
from robofot.io.columns.raw import LEAVE_OUT, Entry, NoJoints, Raw, from_messages
from robofot.io.columns.roles import unnamed_roles
from robofot.io.columns.selection import find_clock, whole_and_fraction
from robofot.io.columns.units import UNIT_WORDS
from robofot.io.columns.values import (
    UNIT_NAMES,
    are_plain,
    fold_lists,
    is_list,
    is_number,
    is_value,
    items_of,
    parse_times,
)
from robofot.io.files import MAX_COLUMNS, check_shape, check_width, head_text, read_text
from robofot.io.formats.delimited import Table, find_separator, parse_table, trimmed
from robofot.io.options import ReadOptions
from robofot.io.overwriting import is_as_written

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


_NAMES = re.compile(r"(?i)(?:.*[\W_])?(?:joint[\W_]?)?names?|joint|joint[\W_]?id")
_INDEX = re.compile(r"[\W_]*\d+\]?$")


def as_messages(table: Table, pairs: Sequence[Sequence[tuple[str, str]]], senders: Sequence[object] = ()) -> Raw:
    """From each row's joints and the cells of their positions."""
    messages = []
    for row, line in zip(pairs, table.lines, strict=True):
        if len(dict(row)) < len(row):
            raise DataError(f"{table.place}, line {line}: names a joint twice. Record one robot in each file.")
        messages.append(dict(zip(dict(row), table.numbers([[cell for _, cell in row]], [line])[0], strict=True)))
    raw = from_messages(table.place, messages, lines=table.lines, notes=table.notes, holds="joints")
    raw.senders = [(tuple(message), *senders[at : at + 1]) for at, message in enumerate(messages)]
    return raw


def _runs(columns: Sequence[str]) -> dict[str, list[int]]:
    """Columns by their names without an index, in the order of that. A list's items take the list's place."""
    runs: dict[str, dict[int, int]] = defaultdict(dict)
    for at, name in enumerate(columns):
        index = _INDEX.search(name[-30:])
        runs[name[: -len(index[0])] if index else name][int(re.sub(r"\D", "", index[0])) if index else -1] = at
    return {stem: [run[index] for index in sorted(run) if index >= 0] or [run[-1]] for stem, run in runs.items()}


def with_names_in_cells(wide: Wide, raw: Raw) -> Raw | None:
    """None where no column names joints."""
    runs = _runs(raw.columns or ())
    naming = [run for stem, run in runs.items() if _NAMES.fullmatch(stem[-40:]) and raw.text_columns.issuperset(run)]
    if len(naming) != 1:
        return None
    names = [list(filter(None, row)) for row in zip(*map(wide.cells, naming[0]), strict=True)]
    if len({name for row in names for name in row}) < 2:
        return None
    options = [
        ((not meaning.commanded, meaning.measured, meaning.evidence), run)
        for stem, run in runs.items()
        if (meaning := meaning_of(stem)).role is None
        and (meaning.evidence or stem.casefold() == "value")
        and len(run) in (len(naming[0]), len(names[0]))
        and not raw.text_columns.issuperset(run)
    ]
    if not options or (len(naming[0]) == 1 and (len(options) > 2 or names[0] == names[1 % len(names)] == names[-1])):
        return None
    merit, run = max(options, key=lambda option: option[0])
    if sum(other == merit for other, _ in options) > 1:
        return None
    values = zip(*map(wide.cells, run), strict=True)
    pairs = []
    for own, cells, line in zip(names, values, wide.table.lines, strict=True):
        if len(own) > len(cells) or (any(cells) and not all(cells[: len(own)])):
            raise DataError(f"{raw.place}, line {line}: has fewer positions than names. Load the bag itself.")
        pairs.append(list(zip(own, cells, strict=False)) if any(cells) else [])
    found = as_messages(wide.table, pairs)
    found.time, found.time_unit = raw.time, raw.time_unit
    found.units = dict.fromkeys(range(found.width), raw.units[run[0]]) if run[0] in raw.units else {}
    return found


def is_ros2_echo(table: Table) -> bool:
    """Seconds, nanoseconds, a frame, names and positions, with no header."""
    row = table.rows[0]
    return not table.header and len(row) > 4 and row[0].isdecimal() and row[1].isdecimal() and not is_value(row[3])


def ros2_echo(table: Table) -> Raw:
    pairs = []
    for row, line in zip(table.rows, table.lines, strict=True):
        names = list(takewhile(lambda cell: not is_value(cell), row[3:]))
        rest = trimmed(row[3 + len(names) :])
        if not names or not rest or len(rest) % len(names):
            raise DataError(
                f"{table.place}, line {line}: is not a whole JointState. Echo with --full-length, or load the bag."
            )
        pairs.append(list(zip(names, rest, strict=False)))
    raw = as_messages(table, pairs, [(row[2:3] or [""])[0] for row in table.rows])
    stamps = table.numbers([row[:2] for row in table.rows], table.lines)
    if np.ptp(stamps, axis=0).any():
        raw.time, raw.time_unit = whole_and_fraction(*stamps.T), "s"
    return raw


# What may hold the positions that go with a list of names; measured ones come before commanded ones.
_LAYOUTS = {
    "name": ("position",),
    "joint_names": ("actual.positions", "feedback.positions", "positions", "position"),
    "names": ("position", "positions"),
}


@dataclass(frozen=True)
class _Group:
    field: str
    names_at: int
    positions_at: int
    count: int


def _is_rostopic_export(header: Sequence[str]) -> bool:
    return re.search(r"(?im)^field\.(.*\.)?(name|names|joint_names)0$", "\n".join(header)) is not None


def _groups(header: Sequence[str]) -> list[_Group]:
    groups = []
    for at, cell in enumerate(header):
        if found := re.fullmatch(r"(field\.(?:.*\.)?)(name|names|joint_names)0", cell):
            prefix, word = found.groups()
            count = sum(re.fullmatch(re.escape(prefix + word) + r"\d+", other) is not None for other in header)
            starts = [header.index(name) for kind in _LAYOUTS[word] if (name := f"{prefix}{kind}0") in header]
            groups += [_Group(prefix[6:-1], at, start, count) for start in starts[:1]]
    return groups


def _message(table: Table, groups: Sequence[_Group], row: list[str], place: str) -> list[tuple[str, str]]:
    pairs: list[tuple[str, str]] = []
    for group in groups:
        names = list(takewhile(lambda cell: not is_value(cell), row[group.names_at :]))
        adjoining = group.positions_at == group.names_at + group.count
        start = group.names_at + len(names) if adjoining else group.positions_at
        positions = row[start : start + len(names)]
        # A list of names that starts earlier than the header says would lose its first names unseen.
        before, title = row[group.names_at - 1 : group.names_at], (table.header or [])[group.names_at - 1]
        early = before and not is_value(before[0]) and is_value(table.rows[0][group.names_at - 1])
        shifted = len(names) != group.count and (len(groups) > 1 or not adjoining)
        if shifted or len(positions) < len(names) or (early and not title.casefold().endswith("frame_id")):
            raise DataError(
                f"{place}: the message is cut short, or its lists differ in length from the first message's so "
                "that its cells cannot be placed. Mend the line, or load the bag itself."
            )
        if not names and any(row[group.names_at :]):
            raise DataError(f"{place}: has no joint name under the header's name0. Load the bag itself.")
        pairs += zip(names, positions, strict=True)
    return pairs


def _read_rostopic(table: Table, options: ReadOptions) -> Raw:
    header = [cell.casefold() for cell in table.header or ()]
    groups = _groups(header)
    fields = listing(group.field or "(top level)" for group in groups)
    if options.topic and len(groups) > 1:
        groups = [group for group in groups if group.field == options.topic.casefold()]
    if not groups:
        remedy = f"Set `topic` to one of: {fields}" if fields else "Export a topic with JointState messages"
        raise DataError(f"{table.place}: has joint names but no positions to go with them. {remedy}.")
    messages = []
    for row, line in zip(table.rows, table.lines, strict=True):
        pairs = _message(table, groups, row, f"{table.place}, line {line}")
        if len(dict(pairs)) < len(pairs):
            raise DataError(f"{table.place}, line {line}: names a joint twice. Set `topic` to one of: {fields}.")
        messages.append(pairs)
    stamps = [at for at, cell in enumerate(header) if cell in ("%time", "time") or cell.endswith("header.stamp")]
    frames = [at for at, cell in enumerate(header) if cell.endswith("frame_id")]
    raw = as_messages(table, messages, table.cells(frames[0]) if frames else ())
    raw.time = parse_times(table.place, table.cells(stamps[0]), table.lines)[0] if stamps else None
    raw.time_unit = "ns" if stamps and header[stamps[0]] != "time" else None
    return raw


SUFFIXES = (".csv", ".tsv")
_PLAIN_START = re.compile(rb"[\w ,;\t./()-]+\r?\n-?\d")
_EPISODE_COLUMNS = ("episode", "episode_index", "episode_id", "demo", "demo_id", "trial", "trajectory", "recording")


def _find_unnamed_clock(table: Table, raw: Raw, used: set[int]) -> None:
    """Column 0, if it is no joint and only rises; with column 1, if that has its nanoseconds."""
    assert raw.read_time
    try:
        time, unit = raw.read_time(0)
        paired = 1 not in used and raw.width > 2 and all(cell.isdecimal() for cell in table.cells(1))
        if paired and not unit and len(time) > 1 and np.median(np.diff(time)) == 0:
            joined = whole_and_fraction(time, raw.read_time(1)[0])
            time, unit = (time, unit) if joined is None else (joined, "s")
    except DataError:
        return
    if 0 not in used and len(time) > 1 and np.diff(time).min() >= 0 and np.median(np.diff(time)) > 0:
        raw.notes.append(("time", "column 0 only rises, so it was read as the time."))
        raw.time, raw.time_unit, raw.time_column = time, unit, 0


def _suggested_joints(raw: Raw) -> str:
    """An option that would read what the values make likeliest."""
    try:
        roles = unnamed_roles(raw.take(list(range(raw.width))))
    except DataError:
        return ""
    joints = [column for column, role in enumerate(roles) if role == Role.JOINT]
    if len(joints) < 2 or joints[-1] - joints[0] >= len(joints):
        return ""
    why = f"By their values, columns {joints[0]} to {joints[-1]} may be the joints"
    return f" {'If all are joints' if len(joints) == raw.width else why}: --joints {joints[0]}-{joints[-1]}."


def _unnamed(wide: Wide, options: ReadOptions) -> Raw:
    """Bare numbers may be anything, so the user must say. One list on each line can only be the joints."""
    table, raw = wide.table, wide.raw()
    numbers = {joint for joint in options.joints or () if isinstance(joint, int)}
    if numbers and len(numbers) == len(set(options.joints or ())):
        raw.holds = "joints"
        _find_unnamed_clock(table, raw, numbers)
        return raw
    if len(wide.lists) == 1 and not options.joints and wide.items:
        if wide.width > 1 and 0 not in wide.lists:
            _find_unnamed_clock(table, raw, set(wide.lists))
        note = ("guess", "its one list on each line was taken for the joints; `columns` names the columns.")
        items = Raw(raw.place, len(wide.items), lambda at: wide.take([wide.width + item for item in at]))
        return replace(items, time=raw.time, time_unit=raw.time_unit, lines=raw.lines, notes=[*raw.notes, note])
    is_note = len(table.rows) < 3 or not is_value(table.rows[0][0][-1:] or "0")
    raise (NoJoints if is_note else DataError)(
        f"{table.place}: its {wide.width} columns have no names. Name them all in order with `columns` "
        f"(--columns time,right_s0,...), or give `joints` as column numbers counted from 0.{_suggested_joints(raw)}"
    )


def _raw(table: Table, options: ReadOptions) -> Raw:
    if not table.rows:
        raise DataError(f"{table.place}: has a header but no samples. {LEAVE_OUT}")
    header = options.columns or table.header
    wide = Wide(table, header, len(header or trimmed(table.rows[0])))
    by_number = any(isinstance(joint, int) for joint in options.joints or ())
    if not header:
        return ros2_echo(table) if is_ros2_echo(table) and not by_number else _unnamed(wide, options)
    raw = wide.raw()
    raw.is_our_export = lambda: is_as_written(Path(table.place))
    if raw.text_columns and not by_number and set(options.joints or ()).isdisjoint(raw.columns or ()):
        raw = with_names_in_cells(wide, raw) or raw
    if header[0] == "__time" and raw.sparse and raw.width == wide.width:  # PlotJuggler gives each message a row
        raw.present = np.array([list(map(bool, wide.cells(column))) for column in range(raw.width)]).T
    return raw


def starts_plainly(head: bytes) -> bool:
    """A line of names and then a number, as no other format begins."""
    return _PLAIN_START.match(head) is not None


def holds(path: Path, head: bytes) -> bool:
    if path.suffix.casefold() in SUFFIXES:
        return True
    return find_separator(fold_lists(head_text(head)).split("\n")) is not None


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    notes: list[tuple[str, str]] = []
    table = parse_table(str(path), read_text(path, notes=notes))
    table.notes += notes
    if table.header and _is_rostopic_export(table.header):
        return [Entry(name, partial(_read_rostopic, table, options))]
    header = [cell.casefold() for cell in options.columns or table.header or ()]
    column = next((header.index(word) for word in _EPISODE_COLUMNS if word in header), None)
    if column is None or not table.rows or is_as_written(path):
        return [Entry(name, partial(_raw, table, options))]
    episodes: dict[str, Table] = {}
    for row, label, line in zip(table.rows, table.cells(column), table.lines, strict=True):
        if not label or (is_value(label) and not is_number(label)):
            raise DataError(f"{path}, line {line}: has no {header[column]}. Fill it in on every line.")
        if label not in episodes:
            episodes[label] = replace(table, rows=[], lines=[], notes=list(table.notes))
        episodes[label].rows.append(row)
        episodes[label].lines.append(line)
    return [
        Entry(f"{name}/{label}" if len(episodes) > 1 else name, partial(_raw, part, options))
        for label, part in episodes.items()
    ]
