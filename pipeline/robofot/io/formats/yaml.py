"""YAML: the output of `rostopic echo` and `ros2 topic echo`, and JointTrajectory files.

Values are built from the parser's events, so that tags run nothing, and nesting and aliases can be limited.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from robofot.errors import DataError
from robofot.io.columns.names import meaning_of
from robofot.io.columns.raw import Entry
from robofot.io.columns.values import ITEM, NUMERAL, fold_lists, items_of
from robofot.io.files import Notes, check_depth, head_text, read_text
from robofot.io.formats.documents import entries_in, leaves
from robofot.io.options import ReadOptions

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NUMERAL = re.compile(NUMERAL)
_WORDS = {
    **dict.fromkeys(("", "~", "null", "none")),
    "true": True,
    "false": False,
    ".nan": float("nan"),
    ".inf": float("inf"),
    "-.inf": -float("inf"),
}
_MAX_VALUES_PER_CHARACTER = 20  # limits how far aliases may expand a text

_KEY = r"(?m)^[ -]{0,40}(\w{1,60}):"
_LIST_OF_NUMBERS = re.compile(_KEY + r"[ ]*(?:[!&]\S+ *)?(?:\n[ -]{1,60})?(?:\[\s*|array\('d', \[|(?<=- ))+[-+]?\.?\d")
_NOISE = re.compile(  # terminal output between the messages
    r"(?m)^(WARNING: |\[(WARN|INFO|ERROR)|A message was lost|\ttotal count|Is /clock being|\^C|(\S+@\S+)?\$ ).*$"
)
_CARD_KEYS = {"path", "simulate", "format_version", "url"}


def _scalar(text: str) -> Any:
    if len(text) < 400 and _NUMERAL.fullmatch(text):
        return int(text) if text.lstrip("-+").isdecimal() else float(text)
    folded = fold_lists(text) if text.startswith("array(") else ""  # array('d', [0.1, 0.2])
    if folded.startswith(ITEM):
        return [_scalar(item) for item in items_of(folded.split()[0]) if not item.startswith("array(")]
    return _WORDS.get(text.casefold(), text)


def _build(text: str, place: str) -> list[Any]:
    """The non-empty documents in the text."""
    stack: list[tuple[list[Any], Any, int]] = [([], None, 0)]  # open collections: items, opening event, count before
    anchors: dict[str, tuple[Any, int]] = {}  # each one's value, and how many values it contains
    opening: yaml.Event | None
    count = 0
    for event in yaml.parse(text, _LOADER):
        opening, before = event, count
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style else _scalar(event.value)
        elif isinstance(event, yaml.CollectionStartEvent):
            stack.append(([], event, count))
            check_depth(place, len(stack) - 1)
            continue
        elif isinstance(event, yaml.CollectionEndEvent):
            value, opening, before = stack.pop()
            if isinstance(event, yaml.MappingEndEvent):
                keys = ("" if isinstance(key, list | dict) else str(key) for key in value[::2])
                value = dict(zip(keys, value[1::2], strict=True))
        elif isinstance(event, yaml.AliasEvent):
            value, size = anchors.get(event.anchor or "", (None, 0))
            count, opening = count + size, None
        else:
            continue
        count += 1
        if count > _MAX_VALUES_PER_CHARACTER * len(text):
            raise DataError(f"{place}: its aliases expand to more values than the limit. Write them out.")
        anchor = getattr(opening, "anchor", None)
        if anchor:
            anchors[anchor] = value, count - before
        stack[-1][0].append(value)
    return [document for document in stack[0][0] if document is not None]


def _parse(text: str, place: str, first_line: int) -> list[Any]:
    try:
        return _build(text, place)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "it has an invalid character")
        line = first_line + (mark.line if mark else 0)
        raise DataError(f"{place}, line {line}: is not valid YAML ({problem}). Fix it.") from None


def holds(path: Path, head: bytes) -> bool:
    """Whether the file is YAML with joint data, and not a card or other settings."""
    text = head_text(head)
    if not re.search(_KEY + r" *$", text) and path.suffix.casefold() not in (".yaml", ".yml") and "\n---" not in text:
        return False
    keys = {found[1] for found in _LIST_OF_NUMBERS.finditer(text)}
    is_card = not _CARD_KEYS.isdisjoint(re.findall(r"(?m)^(\w+):", text)) and not {"positions", "position"} & keys
    has_joint_data = any(
        meaning_of(key).evidence or key == "data" or key.startswith("waypoint") for key in keys - {"joints"}
    )
    return not is_card and (has_joint_data or len(re.findall(r"(?m)^[ -]*joints:", text)) > 1 or "\npoints:" in text)


def _messages(place: str, text: str, notes: Notes) -> tuple[list[Any], list[int]]:
    """The messages and their line numbers. An echo may be stopped anywhere, so an incomplete last one is dropped."""
    messages, lines, line = list[Any](), list[int](), 1
    pieces = re.split(r"(?m)^---[ \t]*$", _NOISE.sub("", text))
    for index, piece in enumerate(pieces):
        try:
            found = _parse(piece, place, line)
        except DataError:
            if index < len(pieces) - 1 or len(messages) < 2:
                raise
            found = [{}]
        messages += found
        lines += [line + piece.startswith("\n")] * len(found)
        line += piece.count("\n")
    if len(messages) > 2 and pieces[-1].strip():
        before, last = (len(list(leaves(message, place))) for message in messages[-2:])
        if last < before:
            notes.append(("cut", f"its last message, from line {lines.pop()}, is cut short and was dropped."))
            messages.pop()
    return messages, lines


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    notes: Notes = []
    messages, lines = _messages(str(path), read_text(path), notes)
    if len(messages) == 1:
        return entries_in(str(path), name, messages[0], options)
    return entries_in(str(path), name, messages, options, lines, notes)
