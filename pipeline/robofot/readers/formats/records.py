"""JSON: one document, or one on each line."""

import re
from pathlib import Path

from robofot.readers.options import ReadOptions
from robofot.readers.parsing.documents import entries_in
from robofot.readers.parsing.json_text import parse_documents
from robofot.readers.parsing.raw import Entry
from robofot.readers.parsing.text import head_text, read_text


def holds(path: Path, head: bytes) -> bool:
    return re.match(r"""\s*(\[\s*[\[{\]]|\{\s*u?["'])""", head_text(head[:1000])) is not None


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    notes: list[tuple[str, str]] = []
    document, lines = parse_documents(read_text(path), str(path), notes)
    return entries_in(str(path), name, document, options, lines, notes)
