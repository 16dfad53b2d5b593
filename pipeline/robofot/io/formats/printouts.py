"""What a program printed: `Joint positions: [0.1, 0.2]` or `t=0.5 q=[...]` over and over, or `name = [[...], ...]`."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from robofot.errors import DataError
from robofot.io.columns.names import meaning_of
from robofot.io.columns.raw import Entry, NoJoints
from robofot.io.columns.values import BREAK, ITEM, NUMERAL, fold_lists, items_of
from robofot.io.files import head_text, read_text
from robofot.io.formats.delimited import CUT_LINE
from robofot.io.formats.documents import entries_in
from robofot.io.options import ReadOptions

_NEXT_ROW = "\ue002"
_BETWEEN_ROWS = re.compile(r"\]\s*(?:,\s*)?\[")
_MATRIX = re.compile(r"(?:(?:np\.)?array\()?\[\s*(\[[^\[\]]*\](?:\s*(?:,\s*)?\[[^\[\]]*\])+)[\s,]*\]")
# Seconds since 1970, as ROS puts them before a line, or on a line of their own.
_LOG_STAMP = re.compile(r"(?m)(?:\[|^(?=[\d.]+ *$))(\d{9,10}\.\d+)(?:(?:, [\d.]+)?\]| *$)")
_CLOCK = r"(?<![\w.:])(?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d(?:[.,]\d+)?"
_WHOLE = rf"{NUMERAL}(?![\d.]|(?<=[nf])\w)"  # not the start of a longer number, nor of `info`
_NUMBERS = rf"{_WHOLE}(?:(?:(?: *, *| +){_WHOLE}){{2,}}|(?!,\d| +-?\d))"
_VALUE = re.compile(rf"(?P<stamp>{_CLOCK}|(?<=@)\d+\.\d+)|[:=] *(?!{_CLOCK})(?P<value>{ITEM}[^\s,;)]*|{_NUMBERS})")
_UNCLOSED = re.compile(r"[:=] *(?:array\()?\[[\s\[]*-?\.?\d")
_NUMERAL = re.compile(NUMERAL)
_LONGEST_LABEL = 60


class _Said(NamedTuple):
    label: str
    value: Any
    line: int
    stamp: str | None  # the latest that stood before it


def _folded(text: str) -> str:
    def by_rows(found: re.Match[str]) -> str:
        inner = _BETWEEN_ROWS.sub(lambda gap: "]" + BREAK * gap[0].count("\n") + _NEXT_ROW + "[", found[1])
        return inner + BREAK * (found[0].count("\n") - found[1].count("\n"))

    return fold_lists(_MATRIX.sub(by_rows, _LOG_STAMP.sub(r"@\1", re.sub(r"(?m)^[ \t]*#.*", "", text))))


def _value(text: str) -> Any:
    if _NUMERAL.fullmatch(text):
        return float(text)
    rows = [items_of(row) for row in text.replace(BREAK, "").split(_NEXT_ROW)]
    values = [[float(item) if _NUMERAL.fullmatch(item) else item for item in row] for row in rows]
    return values if len(values) > 1 else values[0]


def _labelled(text: str) -> Iterator[_Said]:
    line, end, stamp = 1, 0, None
    for found in _VALUE.finditer(text):
        before, end = text[end : found.start()], found.end()
        line += before.count("\n") + before.count(BREAK)
        label = re.split(r"[\n,;:|\t]|\] ", before[-_LONGEST_LABEL:])[-1].strip(" -")
        stamp = found["stamp"] or stamp
        if found["value"] and any(map(str.isalpha, label)):
            yield _Said(label, _value(found["value"]), line, stamp)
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
    # A table may have a few such lines above it.
    return max(counts.values(), default=0) > 1 and 2 * numbers > len(re.findall(r"\d\.\d", text))


def _without_cut_end(place: str, text: str, notes: list[tuple[str, str]]) -> str:
    if not (found := _UNCLOSED.search(text)):
        return text
    line = 1 + text.count("\n", 0, found.start()) + text.count(BREAK, 0, found.start())
    if re.search(rf"[:={ITEM}]", text[found.end() :]):
        raise DataError(f"{place}, line {line}: a list is not closed. Mend it.")
    notes.append(("cut", CUT_LINE.format(line)))
    return text[: text.rfind("\n", 0, found.start()) + 1]


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    """A label that comes again begins the next sample."""
    records, lines, notes = list[dict[str, Any]](), list[int](), list[tuple[str, str]]()
    for label, value, line, stamp in _labelled(_without_cut_end(str(path), _folded(read_text(path)), notes)):
        if not records or label in records[-1]:
            records.append({"log stamp": stamp} if stamp else {})
            lines.append(line)
        records[-1][label] = value
    if not records:
        raise NoJoints(f"{path}: has no line like `joints: [0.1, 0.2]`. Leave `format` to be detected.")
    if len(records) == 1:
        return entries_in(str(path), name, records[0], options, notes=notes)
    return entries_in(str(path), name, records, options, lines, notes)
