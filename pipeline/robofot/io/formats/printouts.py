"""A program's printed output: repeated `Joint positions: [0.1, 0.2]` or `t=0.5 q=[...]`, or `name = [[...], ...]`."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from robofot.errors import DataError
from robofot.io.columns.names import meaning_of
from robofot.io.columns.raw import Entry, NoJoints
from robofot.io.columns.values import BREAK, ITEM, NUMERAL, fold_lists, items_of
from robofot.io.files import Notes, head_text, read_text
from robofot.io.formats.delimited import CUT_LINE
from robofot.io.formats.documents import entries_in
from robofot.io.options import ReadOptions

_NEXT_ROW = "\ue002"  # between the folded rows of a matrix
_BETWEEN_ROWS = re.compile(r"\]\s*(?:,\s*)?\[")
_MATRIX = re.compile(r"(?:(?:np\.)?array\()?\[\s*(\[[^\[\]]*\](?:\s*(?:,\s*)?\[[^\[\]]*\])+)[\s,]*\]")
# Seconds since 1970, as ROS puts them before a line, or on a line of their own.
_LOG_STAMP = re.compile(r"(?m)(?:\[|^(?=[\d.]+ *$))(\d{9,10}\.\d+)(?:(?:, [\d.]+)?\]| *$)")
_TIME_OF_DAY = r"(?<![\w.:])(?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d(?:[.,]\d+)?"
_WHOLE = rf"{NUMERAL}(?![\d.]|(?<=[nf])\w)"  # not the start of a longer number, nor of `info`
_NUMBERS = rf"{_WHOLE}(?:(?:(?: *, *| +){_WHOLE}){{2,}}|(?!,\d| +-?\d))"
_VALUE = re.compile(
    rf"(?P<stamp>{_TIME_OF_DAY}|(?<=@)\d+\.\d+)|[:=] *(?!{_TIME_OF_DAY})(?P<value>{ITEM}[^\s,;)]*|{_NUMBERS})"
)
_UNCLOSED = re.compile(r"[:=] *(?:array\()?\[[\s\[]*-?\.?\d")
_NUMERAL = re.compile(NUMERAL)
_MAX_LABEL_LENGTH = 60  # characters


class _Printed(NamedTuple):
    """One `label: value` or `label=value` in the text."""

    label: str
    value: Any
    line: int
    stamp: str | None  # the last timestamp before it


def _folded(text: str) -> str:
    """The text without comments, with its lists and matrices folded, and its log timestamps marked by @."""

    def by_rows(found: re.Match[str]) -> str:
        inner = _BETWEEN_ROWS.sub(lambda gap: "]" + BREAK * gap[0].count("\n") + _NEXT_ROW + "[", found[1])
        return inner + BREAK * (found[0].count("\n") - found[1].count("\n"))

    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    text = _LOG_STAMP.sub(r"@\1", text)
    return fold_lists(_MATRIX.sub(by_rows, text))


def _value(text: str) -> Any:
    if _NUMERAL.fullmatch(text):
        return float(text)
    rows = [items_of(row) for row in text.replace(BREAK, "").split(_NEXT_ROW)]
    values = [[float(item) if _NUMERAL.fullmatch(item) else item for item in row] for row in rows]
    return values if len(values) > 1 else values[0]


def _labelled(text: str) -> Iterator[_Printed]:
    line, end, stamp = 1, 0, None
    for found in _VALUE.finditer(text):
        before, end = text[end : found.start()], found.end()
        line += before.count("\n") + before.count(BREAK)
        label = re.split(r"[\n,;:|\t]|\] ", before[-_MAX_LABEL_LENGTH:])[-1].strip(" -")
        stamp = found["stamp"] or stamp
        if found["value"] and any(map(str.isalpha, label)):
            yield _Printed(label, _value(found["value"]), line, stamp)
        line += found[0].count(BREAK)


def holds(path: Path, head: bytes) -> bool:
    if b":" not in head and b"=" not in head:
        return False
    text = head_text(head)
    counts, numbers = Counter[str](), 0
    for label, value, *_ in _labelled(_folded(text)):
        rows = value if isinstance(value, list) and value and isinstance(value[0], list) else [value]
        numbers += sum(len(row) if isinstance(row, list) else 1 for row in rows)
        if meaning_of(label).evidence:
            counts[label] += len(rows)
    # Most of the numbers must be labelled, since a table may have a few such lines above it.
    return max(counts.values(), default=0) > 1 and 2 * numbers > len(re.findall(r"\d\.\d", text))


def _without_cut_end(place: str, text: str, notes: Notes) -> str:
    """Drop a last line whose list is not closed. Anywhere else, that is an error."""
    found = _UNCLOSED.search(text)
    if not found:
        return text
    line = 1 + text.count("\n", 0, found.start()) + text.count(BREAK, 0, found.start())
    if re.search(rf"[:={ITEM}]", text[found.end() :]):
        raise DataError(f"{place}, line {line}: a list is not closed. Fix it.")
    notes.append(("cut", CUT_LINE.format(line)))
    return text[: text.rfind("\n", 0, found.start()) + 1]


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    """Group the printed values into samples: a repeated label starts the next one."""
    records: list[dict[str, Any]] = []
    lines: list[int] = []
    notes: Notes = []
    text = _without_cut_end(str(path), _folded(read_text(path)), notes)
    for label, value, line, stamp in _labelled(text):
        if not records or label in records[-1]:
            records.append({"log stamp": stamp} if stamp else {})
            lines.append(line)
        records[-1][label] = value
    if not records:
        raise NoJoints(f"{path}: has no line like `joints: [0.1, 0.2]`. Leave `format` to be detected.")
    if len(records) == 1:
        return entries_in(str(path), name, records[0], options, notes=notes)
    return entries_in(str(path), name, records, options, lines, notes)
