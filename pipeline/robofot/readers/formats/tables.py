"""CSV and other delimited text, with one sample on each line."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from robofot._manifest import is_as_written
from robofot.errors import DataError
from robofot.readers.formats import rostopic
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.cells import Table, parse_table
from robofot.readers.parsing.clock_columns import whole_and_fraction
from robofot.readers.parsing.headers import trimmed
from robofot.readers.parsing.lists import fold_lists
from robofot.readers.parsing.meanings import Role
from robofot.readers.parsing.named_rows import is_ros2_echo, ros2_echo, with_names_in_cells
from robofot.readers.parsing.numerals import is_number, is_value
from robofot.readers.parsing.raw import LEAVE_OUT, Entry, NoJoints, Raw
from robofot.readers.parsing.separators import find_separator
from robofot.readers.parsing.signals import unnamed_roles
from robofot.readers.parsing.text import head_text, read_text
from robofot.readers.parsing.wide import Wide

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
    if table.header and rostopic.is_export(table.header):
        return [Entry(name, partial(rostopic.read, table, options))]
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
