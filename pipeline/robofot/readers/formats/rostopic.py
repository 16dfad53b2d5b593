"""`rostopic echo -p` exports of JointState, alone or inside a larger message.

The header describes the first message only. Later ones may name other joints, and then their cells shift.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from robofot.errors import DataError, listing
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.cells import Table
from robofot.readers.parsing.clocks import parse_times
from robofot.readers.parsing.named_rows import as_messages
from robofot.readers.parsing.numerals import is_value
from robofot.readers.parsing.raw import Raw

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


def is_export(header: Sequence[str]) -> bool:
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


def read(table: Table, options: ReadOptions) -> Raw:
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
