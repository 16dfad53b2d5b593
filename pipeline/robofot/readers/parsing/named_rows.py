"""Tables whose rows name their own joints: bagpy, pandas and `ros2 topic echo --csv`, or a row for each joint."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from robofot.errors import DataError
from robofot.readers.parsing.cells import Table
from robofot.readers.parsing.clock_columns import whole_and_fraction
from robofot.readers.parsing.headers import trimmed
from robofot.readers.parsing.meanings import meaning_of
from robofot.readers.parsing.numerals import is_value
from robofot.readers.parsing.raw import Raw, from_messages
from robofot.readers.parsing.wide import Wide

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
