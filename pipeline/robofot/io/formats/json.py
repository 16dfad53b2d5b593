"""JSON, or Python literals of the same shape: one document, several in a row, or one on each line."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson

from robofot.errors import DataError
from robofot.io.columns.raw import Entry
from robofot.io.files import MAX_NESTING, Notes, head_text, read_text
from robofot.io.formats.delimited import CUT_LINE
from robofot.io.formats.documents import entries_in
from robofot.io.options import ReadOptions

_PYTHON_WORDS = {"nan": "NaN", "inf": "Infinity", "None": "null", "True": "true", "False": "false"}
_STRING_OR_PYTHON_WORD = re.compile(r'"(?:[^"\\]|\\.)*"|\b(nan|inf|None|True|False)\b')  # strings match, to be skipped
_DOCUMENT_START = re.compile(r"[^\s,]")


def parse_json(text: str, place: str, first_line: int = 1) -> Any:
    """Parse JSON, or a Python literal of the same shape. Nothing is evaluated."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        pass
    if "'" in text and '"' not in text:
        text = re.sub(r"\bu?'([^']*)'|'([^']*)'", lambda found: f'"{found[1] or found[2] or ""}"', text)
    text = _STRING_OR_PYTHON_WORD.sub(lambda found: _PYTHON_WORDS.get(found[1], found[0]), text)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        line = first_line + error.lineno - 1
        raise DataError(
            f"{place}, line {line}: is not valid JSON ({error.msg}, column {error.colno}). "
            "Fix it, or copy the file again if it was cut short."
        ) from None
    except (RecursionError, ValueError):
        raise DataError(f"{place}: its JSON is past the limit of {MAX_NESTING} levels or of a number's size.") from None


def _each_line(text: str, place: str, notes: Notes | None) -> tuple[list[Any], Sequence[int]]:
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


def parse_lines(text: str, place: str, notes: Notes | None = None) -> tuple[list[dict[str, Any]], Sequence[int]]:
    """Parse one object on each line; also returns their line numbers.

    An incomplete last line is dropped if there are `notes` to record that in, and is otherwise an error.
    """
    records, lines = _each_line(text, place, notes)
    if set(map(type, records)) - {dict}:
        line = next(line for line, record in zip(lines, records, strict=True) if not isinstance(record, dict))
        raise DataError(f"{place}, line {line}: is not a JSON object. Fix it.")
    return records, lines


def _end_to_end(text: str) -> list[Any] | None:
    """Parse documents that were dumped one after another, each over several lines. None if that fails."""
    decoder, found, end = json.JSONDecoder(), [], 0
    with suppress(ValueError, RecursionError):
        while start := _DOCUMENT_START.search(text, end):
            record, end = decoder.raw_decode(text, start.start())
            found.append(record)
        return found
    return None


def _parse_documents(text: str, place: str, notes: Notes) -> tuple[Any, Sequence[int] | None]:
    """One document or a list of several, with their line numbers if each is on one line."""
    first, _, rest = text.lstrip().partition("\n")
    seam = first.rstrip(", \t")[-1:] + rest.lstrip()[:1]
    if seam in ("}{", "][") and first[0] in "{[" and not first.startswith(("[[", "[{")):
        return _each_line(text, place, notes)
    try:
        return parse_json(text, place), None
    except DataError:
        found = _end_to_end(text)
        if found is None:
            raise
        return found, None


def holds(path: Path, head: bytes) -> bool:
    return re.match(r"""\s*(\[\s*[\[{\]]|\{\s*u?["'])""", head_text(head[:1000])) is not None


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    notes: Notes = []
    document, lines = _parse_documents(read_text(path), str(path), notes)
    return entries_in(str(path), name, document, options, lines, notes)
