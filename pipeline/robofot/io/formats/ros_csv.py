"""ROS messages that were dumped as CSV, by `rostopic echo -p` or `ros2 topic echo --csv`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from robofot.errors import DataError, listing
from robofot.io.columns.raw import Raw, from_messages
from robofot.io.columns.timestamps import join_fraction, parse_times
from robofot.io.columns.values import is_value
from robofot.io.formats.delimited import Table, trimmed
from robofot.io.options import ReadOptions

# In a ROS message, the fields that may hold the positions for each list of names. Measured ones come first.
_POSITION_FIELDS = {
    "name": ("position",),
    "joint_names": ("actual.positions", "feedback.positions", "positions", "position"),
    "names": ("position", "positions"),
}


def as_messages(table: Table, pairs: Sequence[Sequence[tuple[str, str]]], senders: Sequence[object] = ()) -> Raw:
    """Columns from each row's pairs of a joint name and a position cell."""
    messages = []
    for row, line in zip(pairs, table.lines, strict=True):
        if len(dict(row)) < len(row):
            raise DataError(f"{table.place}, line {line}: names a joint twice. Record one robot in each file.")
        messages.append(dict(zip(dict(row), table.numbers([[cell for _, cell in row]], [line])[0], strict=True)))
    raw = from_messages(table.place, messages, lines=table.lines, notes=table.notes, content="joints")
    raw.senders = [(tuple(message), *senders[index : index + 1]) for index, message in enumerate(messages)]
    return raw


def is_ros2_echo(table: Table) -> bool:
    """Whether there is no header, and a row starts with seconds, nanoseconds, a frame id and joint names."""
    row = table.rows[0]
    return not table.header and len(row) > 4 and row[0].isdecimal() and row[1].isdecimal() and not is_value(row[3])


def read_ros2_echo(table: Table) -> Raw:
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
        raw.time, raw.time_unit = join_fraction(*stamps.T), "s"
    return raw


@dataclass(frozen=True)
class _Group:
    """Where one JointState lies in a row of `rostopic echo -p`."""

    field: str
    names_at: int
    positions_at: int
    count: int


def is_rostopic_export(header: Sequence[str]) -> bool:
    return re.search(r"(?im)^field\.(.*\.)?(name|names|joint_names)0$", "\n".join(header)) is not None


def _groups(header: Sequence[str]) -> list[_Group]:
    groups = []
    for column, cell in enumerate(header):
        found = re.fullmatch(r"(field\.(?:.*\.)?)(name|names|joint_names)0", cell)
        if not found:
            continue
        prefix, word = found.groups()
        count = sum(re.fullmatch(re.escape(prefix + word) + r"\d+", other) is not None for other in header)
        starts = [f"{prefix}{field}0" for field in _POSITION_FIELDS[word] if f"{prefix}{field}0" in header]
        if starts:
            groups.append(_Group(prefix.removeprefix("field.")[:-1], column, header.index(starts[0]), count))
    return groups


def _message(table: Table, groups: Sequence[_Group], row: list[str], place: str) -> list[tuple[str, str]]:
    """One row's joint names and position cells.

    The header describes only the first message. A later one may have other joints, and then its cells shift.
    """
    pairs: list[tuple[str, str]] = []
    for group in groups:
        names = list(takewhile(lambda cell: not is_value(cell), row[group.names_at :]))
        adjoining = group.positions_at == group.names_at + group.count
        start = group.names_at + len(names) if adjoining else group.positions_at
        positions = row[start : start + len(names)]
        # A list of names that starts earlier than the header says would lose its first names unseen.
        previous = group.names_at - 1
        has_previous = 0 <= previous < min(len(row), len(table.rows[0]))
        early = has_previous and not is_value(row[previous]) and is_value(table.rows[0][previous])
        follows_frame_id = (table.header or [])[previous].casefold().endswith("frame_id")
        shifted = len(names) != group.count and (len(groups) > 1 or not adjoining)
        if shifted or len(positions) < len(names) or (early and not follows_frame_id):
            raise DataError(
                f"{place}: the message is cut short, or its lists differ in length from the first message's so "
                "that its cells cannot be placed. Fix the line, or load the bag itself."
            )
        if not names and any(row[group.names_at :]):
            raise DataError(f"{place}: has no joint name under the header's name0. Load the bag itself.")
        pairs += zip(names, positions, strict=True)
    return pairs


def read_rostopic(table: Table, options: ReadOptions) -> Raw:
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
    stamps = [index for index, cell in enumerate(header) if cell in ("%time", "time") or cell.endswith("header.stamp")]
    frames = [index for index, cell in enumerate(header) if cell.endswith("frame_id")]
    raw = as_messages(table, messages, table.cells(frames[0]) if frames else ())
    raw.time = parse_times(table.place, table.cells(stamps[0]), table.lines)[0] if stamps else None
    raw.time_unit = "ns" if stamps and header[stamps[0]] != "time" else None
    return raw
