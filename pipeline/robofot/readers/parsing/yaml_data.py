"""YAML that holds data, built from the parser's events: tags are ignored, and depth and aliases are bounded."""

import re
from typing import Any

import yaml

from robofot.errors import DataError
from robofot.readers.parsing.limits import check_depth
from robofot.readers.parsing.lists import ITEM, fold_lists, items_of
from robofot.readers.parsing.numerals import NUMERAL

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
