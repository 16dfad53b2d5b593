"""YAML: what `rostopic echo` and `ros2 topic echo` print, and JointTrajectory files."""

import re
from pathlib import Path
from typing import Any

from robofot.errors import DataError
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.documents import entries_in
from robofot.readers.parsing.meanings import meaning_of
from robofot.readers.parsing.raw import Entry
from robofot.readers.parsing.samples import leaves
from robofot.readers.parsing.text import head_text, read_text
from robofot.readers.parsing.yaml_data import parse_yaml_data

_KEY = r"(?m)^[ -]{0,40}(\w{1,60}):"
_LIST_OF_NUMBERS = re.compile(_KEY + r"[ ]*(?:[!&]\S+ *)?(?:\n[ -]{1,60})?(?:\[\s*|array\('d', \[|(?<=- ))+[-+]?\.?\d")
_CHATTER = re.compile(
    r"(?m)^(WARNING: |\[(WARN|INFO|ERROR)|A message was lost|\ttotal count|Is /clock being|\^C|(\S+@\S+)?\$ ).*$"
)
_CARD_KEYS = {"path", "simulate", "format_version", "url"}


def holds(path: Path, head: bytes) -> bool:
    text = head_text(head)
    if not re.search(_KEY + r" *$", text) and path.suffix.casefold() not in (".yaml", ".yml") and "\n---" not in text:
        return False
    keys = {found[1] for found in _LIST_OF_NUMBERS.finditer(text)}
    is_card = not _CARD_KEYS.isdisjoint(re.findall(r"(?m)^(\w+):", text)) and not {"positions", "position"} & keys
    of_data = any(meaning_of(key).evidence or key == "data" or key.startswith("waypoint") for key in keys - {"joints"})
    return not is_card and (of_data or len(re.findall(r"(?m)^[ -]*joints:", text)) > 1 or "\npoints:" in text)


def _messages(place: str, text: str, notes: list[tuple[str, str]]) -> tuple[list[Any], list[int]]:
    """An echo is stopped anywhere, so its last message may be cut short."""
    messages, lines, line = list[Any](), list[int](), 1
    pieces = re.split(r"(?m)^---[ \t]*$", _CHATTER.sub("", text))
    for index, piece in enumerate(pieces):
        try:
            found = parse_yaml_data(piece, place, line)
        except DataError:
            if index < len(pieces) - 1 or len(messages) < 2:
                raise
            found = [{}]
        messages += found
        lines += [line + piece.startswith("\n")] * len(found)
        line += piece.count("\n")
    if len(messages) > 2 and pieces[-1].strip():
        before, last = (
            [(keys, isinstance(v, list) and len(v)) for keys, v in leaves(it, place)] for it in messages[-2:]
        )
        if [keys for keys, _ in last] != [keys for keys, _ in before] and len(last) < len(before):
            notes.append(("cut", f"its last message, from line {lines.pop()}, is cut short and was dropped."))
            messages.pop()
    return messages, lines


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    notes: list[tuple[str, str]] = []
    messages, lines = _messages(str(path), read_text(path), notes)
    if len(messages) == 1:
        return entries_in(str(path), name, messages[0], options)
    return entries_in(str(path), name, messages, options, lines, notes)
