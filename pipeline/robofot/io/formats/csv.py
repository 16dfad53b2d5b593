"""CSV and other delimited text, with one sample on each line.

Most tables have a column for each joint, or a list of joints in one cell. In others each row names its own joints:
bagpy's exports, tables with a row for each joint, and the dumps that `ros_csv` reads.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from operator import itemgetter
from pathlib import Path

import numpy as np

from robofot.data.layout import ANGLES, COMPONENTS, object_channel
from robofot.data.trajectory import Array
from robofot.errors import DataError, listing
from robofot.io.columns.names import TIME_UNITS, Role, meaning_of
from robofot.io.columns.raw import SKIP_ADVICE, TASK_KEYS, Entry, Field, NoJoints, Raw
from robofot.io.columns.roles import unnamed_roles
from robofot.io.columns.timestamps import find_timestamps, join_fraction, parse_times
from robofot.io.columns.units import UNIT_WORDS
from robofot.io.columns.values import (
    BREAK,
    ITEM,
    are_plain,
    fold_lists,
    is_list,
    is_number,
    is_value,
    items_of,
)
from robofot.io.files import MAX_COLUMNS, Notes, check_shape, check_width, head_text, read_text
from robofot.io.formats.delimited import Table, find_separator, parse_table, trimmed
from robofot.io.formats.ros_csv import as_messages, is_ros2_echo, is_rostopic_export, read_ros2_echo, read_rostopic
from robofot.io.options import ReadOptions
from robofot.io.overwriting import is_as_written
from robofot.io.sidecars import POSES_SUFFIX, add_poses, description_of

SUFFIXES = (".csv", ".tsv")
_PLAIN_START = re.compile(rb"[\w ,;\t./()-]+\r?\n-?\d")
_EPISODE_COLUMNS = ("episode", "episode_index", "episode_id", "demo", "demo_id", "trial", "trajectory", "recording")
_SNIFFED_ROWS = 50  # in which a column's kind of cell is looked up
_UNIT = re.compile(r"\s*[\[(（［]\s*([a-zµ°]+)\s*[\])）］]$|[_ /](deg|degrees|rad|radians)$", re.IGNORECASE)
_RESCALED = {  # the units that are converted on reading
    *(word for word, unit in UNIT_WORDS.items() if unit == "deg"),
    *(word for word, unit in TIME_UNITS.items() if unit != "s"),
}
_NAME_COLUMN = re.compile(r"(?i)(?:.*[\W_])?(?:joint[\W_]?)?names?|joint|joint[\W_]?id")
_TRAILING_INDEX = re.compile(r"[\W_]*\d+\]?$")
_Cells = tuple[str, ...]


def _unescaped(cell: str) -> str:
    # A leading apostrophe is how spreadsheets and robofot's exports keep a name from being run as a formula.
    return cell[1:] if re.match(r"'+[-=+@]", cell) else cell


def _name_and_unit(cell: str) -> tuple[str, str]:
    """Split `hip (deg)`, if its unit is one of angle or time."""
    cell = _unescaped(cell)
    found = _UNIT.search(cell[-40:])
    if found:
        unit = (found[1] or found[2]).casefold()
        if UNIT_WORDS.get(unit) in ANGLES or unit in TIME_UNITS:
            return cell[: -len(found[0])], unit
    return cell, ""


@lru_cache(maxsize=16)
def _parse_header(header: _Cells, unit_row: _Cells, group_row: _Cells) -> tuple[Sequence[str], ...]:
    """The columns' names, units, labels and full names, as `Raw` defines them."""
    names, units, labels, full_names = [], [], [], []
    for index, cell in enumerate(header):
        name, unit = _name_and_unit(cell)
        if not unit and index < len(unit_row):
            unit = unit_row[index].strip("[]()（）［］ ").casefold()
        label = _unescaped(cell)
        if label == name and unit in _RESCALED:
            label = f"{label} ({unit})"  # so that an export under this label reads back in the right unit
        path = f"{group_row[index] if index < len(group_row) else ''}/{name}".lstrip("/")
        names.append(name)
        units.append(unit)
        labels.append(label)
        full_names.append(f"{path} ({unit})" if unit else path)
    return names, units, labels, full_names


@dataclass(eq=False)
class _WideTable:
    """A table with an added column for each item of its lists. The file's own `width` columns keep their numbers."""

    table: Table
    header: Sequence[str] | None
    width: int

    @cached_property
    def _starts_plainly(self) -> bool:
        return len(self.table.rows[0]) >= self.width and are_plain(self.table.rows[0])

    @cached_property
    def lists(self) -> dict[int, list[list[str]]]:
        """For each column of lists, every row's items."""
        if self._starts_plainly:
            return {}
        rows, lists = self.table.rows[:_SNIFFED_ROWS], {}
        for column in range(self.width):
            first = next((row[column] for row in rows if column < len(row) and row[column]), "")
            if is_list(first):
                lists[column] = list(map(items_of, self.table.cells(column)))
        return lists

    @cached_property
    def items(self) -> list[tuple[int, int]]:
        """For each added column, the column of its list and its index in that list."""
        if not self.lists and self.width <= MAX_COLUMNS:
            return []
        lengths = {column: max(map(len, lists)) for column, lists in self.lists.items()}
        check_width(self.table.place, self.width + sum(lengths.values()))
        check_shape(self.table.place, (len(self.table.rows), sum(lengths.values())))
        return [(column, index) for column, length in lengths.items() for index in range(length)]

    def cells(self, column: int) -> list[str]:
        if column < self.width:
            return self.table.cells(column)
        list_column, index = self.items[column - self.width]
        return [items[index] if index < len(items) else "" for items in self.lists[list_column]]

    def _check_rows(self, columns: list[int]) -> None:
        table, width, names = self.table, self.width, self.header
        is_ragged = set(map(len, table.rows)) != {width}
        for row, line in zip(table.rows, table.lines, strict=True) if is_ragged else ():
            # Beyond an empty column, a spreadsheet may have a summary in its first rows.
            ends_the_table = len(row) < width and names and not names[len(row)] and max(columns) < len(row)
            if len(row) < width and not ends_the_table:
                lacking = [column for column in columns if len(row) <= column < width] or range(len(row), width)
                missing = listing((names and names[column]) or f"column {column}" for column in lacking)
                raise DataError(
                    f"{table.place}, line {line}: has {len(row)} of {width} cells, so it lacks {missing}. "
                    "Fix the line, or correct the header."
                )
            if len(row) > width and any(row[width:]):
                raise DataError(
                    f"{table.place}, line {line}: has {len(trimmed(row))} cells, but there are {width} columns. "
                    "Fix the line; with decimal commas, separate the cells by semicolons."
                )
        for list_column in {self.items[column - width][0] for column in columns if column >= width}:
            lengths = list(map(len, self.lists[list_column]))
            distinct = set(lengths) - {0}
            if len(distinct) > 1:
                rarest = min(distinct, key=lengths.count)
                line = table.lines[lengths.index(rarest)]
                raise DataError(
                    f"{table.place}, line {line}: the list in column {list_column} has {rarest} items, "
                    "unlike the others. Record the joint names beside it, or fix the line."
                )

    def take(self, columns: list[int]) -> Array:
        self._check_rows(columns)
        if len(columns) > 1 and max(columns) < self.width:  # the fast path
            rows = list(map(itemgetter(*columns), self.table.rows))
        else:
            rows = list(zip(*map(self.cells, columns), strict=True))
        return self.table.numbers(rows, self.table.lines)

    def _is_text(self, column: int) -> bool:
        if column >= self.width:
            cells = [cell for cell in self.cells(column)[:_SNIFFED_ROWS] if cell]
            return not any(is_value(cell) or cell == "..." for cell in cells)
        return not any(is_number(row[column]) for row in self.table.rows if column < len(row))

    def _describe(self, raw: Raw, header: Sequence[str]) -> list[str]:
        """Set the names, labels and units of `raw`. Returns the units as they were written."""
        heading = self.table.heading
        names, units, labels, full_names = _parse_header(tuple(header), tuple(heading.units), tuple(heading.groups))
        groups = [*heading.groups, *[""] * self.width]
        list_columns = [list_column for list_column, _ in self.items]
        raw.columns = [*names, *(f"{names[list_column]}_{index}" for list_column, index in self.items)]
        raw.labels = [*labels, *raw.columns[self.width :]]
        raw.full_names = [
            *full_names,
            *(f"{groups[list_column]}/{names[list_column]}/{index}" for list_column, index in self.items),
        ]
        for list_column in self.lists:
            raw.full_names[list_column] = ""  # its items get the roles
        units = [*units, *(units[list_column] for list_column in list_columns)]
        raw.units = {index: UNIT_WORDS[unit] for index, unit in enumerate(units) if unit in UNIT_WORDS}
        return units

    def raw(self) -> Raw:
        table = self.table
        raw = Raw(table.place, self.width + len(self.items), self.take, lines=table.lines, notes=table.notes)
        raw.read_time = lambda column: parse_times(table.place, self.cells(column), table.lines, table.rows[-1])
        raw.cells = self.cells
        raw.is_table = raw.sparse = True
        if self.header:
            units = self._describe(raw, self.header)
            raw.text_columns = frozenset(() if self._starts_plainly else filter(self._is_text, range(raw.width)))
            find_timestamps(raw, raw.columns or ())
            if raw.time_column is not None:
                raw.time_unit = raw.time_unit or TIME_UNITS.get(units[raw.time_column])
        return raw


def _column_runs(columns: Sequence[str]) -> dict[str, list[int]]:
    """Group name_0, name_1 and so on under `name`, in order. A column of lists is replaced by its items."""
    numbered: dict[str, dict[int, int]] = defaultdict(dict)
    runs = {}
    for column, name in enumerate(columns):
        index = _TRAILING_INDEX.search(name[-30:])
        if index:
            numbered[name[: -len(index[0])]][int(re.sub(r"\D", "", index[0]))] = column
        else:
            runs[name] = [column]
    return runs | {stem: [run[index] for index in sorted(run)] for stem, run in numbered.items()}


def _position_run(
    raw: Raw, runs: dict[str, list[int]], name_run: list[int], names: list[list[str]]
) -> list[int] | None:
    """The columns with the positions that go with the `names`. None unless one run is clearly the best."""
    candidates = []
    for stem, run in runs.items():
        meaning = meaning_of(stem)
        may_be_positions = meaning.role is None and (meaning.evidence or stem.casefold() == "value")
        if may_be_positions and len(run) in (len(name_run), len(names[0])) and not raw.text_columns.issuperset(run):
            candidates.append(((not meaning.commanded, meaning.measured, meaning.evidence), run))
    # A single column of names may be a mere label beside one column for each joint.
    is_label = len(name_run) == 1 and (len(candidates) > 2 or names[0] == names[1 % len(names)] == names[-1])
    if not candidates or is_label:
        return None
    best_score = max(score for score, _ in candidates)
    best = [run for score, run in candidates if score == best_score]
    return best[0] if len(best) == 1 else None


def _as_fields(raw: Raw) -> list[Field]:
    """A table's columns, for the options `time` and `gripper` to choose among once its rows are read as messages."""
    assert raw.read_time and raw.lines
    return [
        Field((name,), len(raw.lines), None, partial(raw.column, column), read_time=partial(raw.read_time, column))
        for column, name in enumerate(raw.columns or ())
    ]


def _read_named_rows(wide: _WideTable, raw: Raw) -> Raw | None:
    """Read a table whose rows name their own joints. None if it is not such a table."""
    runs = _column_runs(raw.columns or ())
    naming = [
        run for stem, run in runs.items() if _NAME_COLUMN.fullmatch(stem[-40:]) and raw.text_columns.issuperset(run)
    ]
    if len(naming) != 1:
        return None
    names = [list(filter(None, row)) for row in zip(*map(wide.cells, naming[0]), strict=True)]
    if len({name for row in names for name in row}) < 2:
        return None
    run = _position_run(raw, runs, naming[0], names)
    if run is None:
        return None
    values = zip(*map(wide.cells, run), strict=True)
    pairs = []
    for joints, cells, line in zip(names, values, wide.table.lines, strict=True):
        if len(joints) > len(cells) or (any(cells) and not all(cells[: len(joints)])):
            raise DataError(f"{raw.place}, line {line}: has fewer positions than names. Load the bag itself.")
        pairs.append(list(zip(joints, cells, strict=False)) if any(cells) else [])
    found = as_messages(wide.table, pairs)
    found.time, found.time_unit, found.time_error = raw.time, raw.time_unit, raw.time_error
    found.fields = _as_fields(raw)
    found.units = dict.fromkeys(range(found.width), raw.units[run[0]]) if run[0] in raw.units else {}
    return found


def _find_unnamed_timestamps(table: Table, raw: Raw, used: set[int]) -> None:
    """Use column 0 as the time if it is not a joint and only rises, with column 1 if that holds its nanoseconds."""
    assert raw.read_time
    try:
        time, unit = raw.read_time(0)
        paired = 1 not in used and raw.width > 2 and all(cell.isdecimal() for cell in table.cells(1))
        if paired and not unit and len(time) > 1 and np.median(np.diff(time)) == 0:
            joined = join_fraction(time, raw.read_time(1)[0])
            time, unit = (time, unit) if joined is None else (joined, "s")
    except DataError:
        return
    if 0 not in used and len(time) > 1 and np.diff(time).min() >= 0 and np.median(np.diff(time)) > 0:
        raw.notes.append(("time", "column 0 only rises, so it was read as the time; `time` chooses another, or none."))
        raw.time, raw.time_unit, raw.time_column = time, unit, 0


def _suggested_joints(raw: Raw) -> str:
    """A sentence that suggests a value for `joints`, judging by the values. Empty if they suggest none."""
    try:
        values = raw.take(list(range(raw.width)))
    except DataError:
        return ""
    joints = [column for column, role in enumerate(unnamed_roles(values)) if role == Role.JOINT]
    # An arm at rest has velocities of zero, by which nothing shows what the other columns are.
    has_zeros = np.count_nonzero(~values[:, joints].any(axis=0)) > 2
    if len(joints) < 2 or joints[-1] - joints[0] >= len(joints) or has_zeros:
        return ""
    option = f"--joints {joints[0]}-{joints[-1]}"
    if len(joints) == raw.width:
        return f" If all are joints: {option}."
    return f" By their values, columns {joints[0]} to {joints[-1]} may be the joints: {option}."


def _read_unnamed(wide: _WideTable, options: ReadOptions) -> Raw:
    """Read a table without a header. The user must say which columns are joints, unless each line has one list."""
    table, raw = wide.table, wide.raw()
    numbers = {joint for joint in options.joints or () if isinstance(joint, int)}
    if numbers and len(numbers) == len(set(options.joints or ())):
        raw.content = "joints"
        _find_unnamed_timestamps(table, raw, numbers)
        return raw
    if len(wide.lists) == 1 and not options.joints and wide.items:
        if wide.width > 1 and 0 not in wide.lists:
            _find_unnamed_timestamps(table, raw, set(wide.lists))
        note = ("guess", "its one list on each line was taken for the joints; `columns` names the columns.")
        items = Raw(raw.place, len(wide.items), lambda chosen: wide.take([wide.width + item for item in chosen]))
        return replace(items, time=raw.time, time_unit=raw.time_unit, lines=raw.lines, notes=[*raw.notes, note])
    is_note = len(table.rows) < 3 or not is_value(table.rows[0][0][-1:] or "0")
    error = NoJoints if is_note else DataError
    raise error(
        f"{table.place}: its {wide.width} columns have no names. Name them all in order with `columns` "
        f"(--columns time,right_s0,...), or give `joints` as column numbers counted from 0, and likewise any `gripper`."
        f"{_suggested_joints(raw)}"
    )


def _task(table: Table, header: Sequence[str], notes: Notes) -> str | None:
    """The text of a column such as `task`, if that is the same wherever it is filled in."""
    for column, name in enumerate(header):
        cells = set(table.cells(column)) if name.casefold() in TASK_KEYS else ()
        texts = [cell for cell in cells if not is_value(cell) and ITEM not in cell]
        if len(texts) == 1:
            return _unescaped(texts[0].replace(BREAK, ""))
        if texts:
            notes.append(("task", f"its column {name} has {len(texts)} different texts, so no task was read."))
    return None


def _add_exported(raw: Raw, table: Table) -> None:
    """Add the objects and the task of robofot's own export. Without its description, the columns' names may do."""
    path, names = Path(table.place), raw.columns or ()
    description = description_of(path)
    if description:
        description.apply(raw)
        add_poses(raw, path.with_suffix(POSES_SUFFIX), len(table.rows))
        return
    for name in (name[len("object.") : -len(".x")] for name in names if name.startswith("object.")):
        columns = [object_channel(name, component) for component in COMPONENTS]
        if name and set(columns) <= set(names):
            raw.objects[name] = columns


def _raw(table: Table, options: ReadOptions) -> Raw:
    if not table.rows:
        raise DataError(f"{table.place}: has a header but no samples. {SKIP_ADVICE}")
    header = options.columns or table.header
    wide = _WideTable(table, header, len(header or trimmed(table.rows[0])))
    by_number = any(isinstance(joint, int) for joint in options.joints or ())
    if not header:
        return read_ros2_echo(table) if is_ros2_echo(table) and not by_number else _read_unnamed(wide, options)
    raw = wide.raw()
    raw.is_own_export = lambda: is_as_written(Path(table.place))
    if raw.text_columns and not by_number and set(options.joints or ()).isdisjoint(raw.columns or ()):
        raw = _read_named_rows(wide, raw) or raw
    raw.task = _task(table, header, raw.notes)
    _add_exported(raw, table)
    if header[0] == "__time" and raw.sparse and raw.width == wide.width:  # PlotJuggler gives each message a row
        raw.present = np.array([list(map(bool, wide.cells(column))) for column in range(raw.width)]).T
    return raw


def starts_plainly(head: bytes) -> bool:
    """Whether the file starts with a line of names and then a number, as no other format does."""
    return _PLAIN_START.match(head) is not None


def holds(path: Path, head: bytes) -> bool:
    if path.suffix.casefold() in SUFFIXES:
        return True
    return find_separator(fold_lists(head_text(head)).split("\n")) is not None


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    """One recording, or one for each value of a column such as `episode`."""
    notes: Notes = []
    table = parse_table(str(path), read_text(path, notes=notes))
    table.notes += notes
    if table.header and is_rostopic_export(table.header):
        return [Entry(name, partial(read_rostopic, table, options))]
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
