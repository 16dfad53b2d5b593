"""How numbers, and missing ones, are written."""

import re
from collections.abc import Sequence

NUMERAL = r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|nan|inf)"
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_PLAIN = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_ALL_PLAIN = re.compile(rf"{_PLAIN}(?:\0{_PLAIN})*")
MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "#num!", ".nan"))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def are_plain(cells: Sequence[str]) -> bool:
    """Whether all are numbers as programs print them. Most rows are, and this is quicker than asking each cell."""
    return _ALL_PLAIN.fullmatch("\0".join(cells)) is not None


def is_value(cell: str) -> bool:
    """A number, or a way of writing that one is missing."""
    return is_number(cell) or cell.casefold() in MISSING or cell.casefold().lstrip("+-") == "inf"
