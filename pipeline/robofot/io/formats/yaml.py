"""YAML that holds data, built from the parser's events: tags are ignored, and depth and aliases are bounded.

YAML: what `rostopic echo` and `ros2 topic echo` print, and JointTrajectory files.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from robofot.errors import DataError
from robofot.io.columns.names import meaning_of
from robofot.io.columns.raw import Entry
from robofot.io.columns.values import ITEM, NUMERAL, fold_lists, items_of
from robofot.io.files import check_depth, head_text, read_text
from robofot.io.formats.documents import entries_in, leaves
from robofot.io.options import ReadOptions

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NUMERAL = re.compile(NUMERAL)
_WORDS = {"": None, "~": None, "null": None, "none": None, "true": True, "false": False}
_WORDS_OF_NUMBERS = {".nan": float("nan"), ".inf": float("inf"), "-.inf": -float("inf")}
_MOST_REPEATS = 20  # values that aliases may stand for, for each character of the text


def _scalar(text: str) -> Any:
    if len(text) < 400 and _NUMERAL.fullmatch(text):
        return int(text) if text.lstrip("-+").isdecimal() else float(text)
    if text.startswith("array(") and (folded := fold_lists(text)).startswith(ITEM):
        return [_scalar(item) for item in items_of(folded.split()[0]) if not item.startswith("array(")]
    return _WORDS.get(text.casefold(), _WORDS_OF_NUMBERS.get(text.casefold(), text))


def _build(text: str, place: str) -> list[Any]:
    stack: list[tuple[list[Any], Any, int]] = [([], None, 0)]
    anchors: dict[str, tuple[Any, int]] = {}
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
        if (count := count + 1) > _MOST_REPEATS * len(text):
            raise DataError(f"{place}: its aliases stand for more values than the limit. Write them out.")
        if anchor := getattr(opening, "anchor", None):
            anchors[anchor] = value, count - before
        stack[-1][0].append(value)
    return [document for document in stack[0][0] if document is not None]


def parse_yaml_data(text: str, place: str, first_line: int = 1) -> list[Any]:
    """Its documents."""
    try:
        return _build(text, place)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "it has an odd character")
        line = first_line + (mark.line if mark else 0)
        raise DataError(f"{place}, line {line}: is not valid YAML ({problem}). Mend it.") from None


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
