"""JSON, or Python literals of the same shape, whole or one on each line.

JSON: one document, or one on each line.
"""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson

from robofot.errors import DataError
from robofot.io.columns.raw import Entry
from robofot.io.files import MAX_NESTING, head_text, read_text
from robofot.io.formats.delimited import CUT_LINE
from robofot.io.formats.documents import entries_in
from robofot.io.options import ReadOptions

_PYTHON_WORDS = {"nan": "NaN", "inf": "Infinity", "None": "null", "True": "true", "False": "false"}


def parse_json(text: str, place: str, first_line: int = 1) -> Any:
    """JSON, or a Python literal of the same shape. Nothing is evaluated."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        pass
    if "'" in text and '"' not in text:
        text = re.sub(r"\bu?'([^']*)'|'([^']*)'", lambda found: f'"{found[1] or found[2] or ""}"', text)
    text = re.sub(r'"(?:[^"\\]|\\.)*"|\b(nan|inf|None|True|False)\b', lambda m: _PYTHON_WORDS.get(m[1], m[0]), text)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        line = first_line + error.lineno - 1
        raise DataError(
            f"{place}, line {line}: is not valid JSON ({error.msg}, column {error.colno}). "
            "Mend it, or copy the file again if it was cut short."
        ) from None
    except (RecursionError, ValueError):
        raise DataError(f"{place}: its JSON is past the limit of {MAX_NESTING} levels or of a number's size.") from None


def _each_line(text: str, place: str, notes: list[tuple[str, str]] | None) -> tuple[list[Any], Sequence[int]]:
    rows = text.rstrip().split("\n")
    try:
        return list(map(orjson.loads, rows)), range(1, len(rows) + 1)
    except orjson.JSONDecodeError:
        records, lines = [], [line for line, row in enumerate(rows, 1) if row.strip()]
    for line in lines:
        try:
            records.append(parse_json(rows[line - 1].rstrip(", "), place, line))
        except DataError:
            if notes is None or line != lines[-1] or len(records) < 2:
                raise
            notes.append(("cut", CUT_LINE.format(line)))
    return records, lines[: len(records)]


def parse_lines(
    text: str, place: str, notes: list[tuple[str, str]] | None = None
) -> tuple[list[dict[str, Any]], Sequence[int]]:
    """One object on each line, and the lines' numbers. A cut last line is dropped where there are `notes` to say so."""
    records, lines = _each_line(text, place, notes)
    if set(map(type, records)) - {dict}:
        line = next(line for line, record in zip(lines, records, strict=True) if not isinstance(record, dict))
        raise DataError(f"{place}, line {line}: is not a JSON object. Mend it.")
    return records, lines


def _end_to_end(text: str) -> list[Any] | None:
    """Objects that were dumped one after another, each over several lines."""
    decoder, content, found, at = json.JSONDecoder(), re.compile(r"[^\s,]"), [], 0
    with suppress(ValueError, RecursionError):
        while start := content.search(text, at):
            record, at = decoder.raw_decode(text, start.start())
            found.append(record)
        return found
    return None


def parse_documents(text: str, place: str, notes: list[tuple[str, str]]) -> tuple[Any, Sequence[int] | None]:
    """One document, or a list of those that follow each other, with their lines if each has one."""
    first, _, rest = text.lstrip().partition("\n")
    seam = first.rstrip(", \t")[-1:] + rest.lstrip()[:1]
    if seam in ("}{", "][") and first[0] in "{[" and not first.startswith(("[[", "[{")):
        return _each_line(text, place, notes)
    try:
        return parse_json(text, place), None
    except DataError:
        if (found := _end_to_end(text)) is None:
            raise
        return found, None


def holds(path: Path, head: bytes) -> bool:
    return re.match(r"""\s*(\[\s*[\[{\]]|\{\s*u?["'])""", head_text(head[:1000])) is not None


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    notes: list[tuple[str, str]] = []
    document, lines = parse_documents(read_text(path), str(path), notes)
    return entries_in(str(path), name, document, options, lines, notes)
