"""How values are written in text: numbers, missing values, and lists as Python, NumPy and ROS print them.

Lists are "folded" before a line is split into cells. Their brackets, separators and line breaks are replaced by the
private-use characters `ITEM` and `BREAK`, so that each list stays in one cell.
"""

import re
from collections.abc import Sequence

NUMERAL = r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|nan|inf)"
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_PLAIN = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_ALL_PLAIN = re.compile(rf"{_PLAIN}(?:\0{_PLAIN})*")
MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "#num!", ".nan"))
MISSING_ABOVE = 1e100  # some loggers write the largest float for a missing value

ITEM, BREAK = "\ue000", "\ue001"  # before each item of a folded list, and for each line break that it had
_SCALAR = re.compile(r"\b(?:np|numpy)\.(?:float|int)\d+\(([^()\n]{1,40})\)")  # np.float64(0.5)
_ELEMENT = rf"(?:{NUMERAL}|u?'[^'\n]{{0,80}}')"
_TUPLE = re.compile(rf"(?<![\w)])[({{](\s*{_ELEMENT}\s*,(?:\s*{_ELEMENT}\s*,)*(?:\s*{_ELEMENT})?\s*)[)}}]")
_LIST = re.compile(  # [1, 2], array([1, 2]) or UR's p[1, 2], nested at most once
    r"(?P<call>\b(?:np\.)?(?:array|tensor|matrix|Array)\((?:'\w', ?)?)?(?:\bp(?=\[))?"
    r"(?P<items>\[[^\[\]]*(?:\[[^\[\]]*\][^\[\]]*)*\])(?(call)[^()\n]{0,80}\))"
)
_QUOTED = re.compile(r'"[^"\n]*"|"[-+.\deE ,;\t\n]*"')  # only numbers may run over several lines
_WORD = re.compile(r"""u?'([^']*)'|"+([^"]*)"+|([^\s,;'"\[\]]+)""")
_BARE = re.compile(rf"{NUMERAL}(?:(?: *[,;|] *| +){NUMERAL}){{2,}}[,;]?")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def are_plain(cells: Sequence[str]) -> bool:
    """Whether all cells are numbers as programs print them. A fast path, since most rows are."""
    return _ALL_PLAIN.fullmatch("\0".join(cells)) is not None


def is_value(cell: str) -> bool:
    """Whether the cell is a number, infinity, or a spelling of a missing value."""
    return is_number(cell) or cell.casefold() in MISSING or cell.casefold().lstrip("+-") == "inf"


def _folded(found: re.Match[str]) -> str:
    """The folded list, or the text unchanged where the brackets hold an index or a unit."""
    text, before = found["items"], found.string[max(found.start() - 2, 0) : found.start()]
    quoted = "'" in text or '"' in text
    items = ["".join(parts) for parts in _WORD.findall(text)] if quoted else re.findall(r"[^\s,;\[\]]+", text)
    if before and (before[-1].isalnum() or before[-1] in "_]"):  # position[0]
        return found[0]
    if len(items) == 1:
        is_unit = not quoted and (items[0] == "-" or not is_value(items[0]))  # hip [deg]
        is_index = items[0].isdigit() and before[:1].isalpha() and before[1:] == " "  # joint [0]
        if is_unit or is_index:
            return found[0]
    if quoted:
        items = [re.sub(r"[\s,;|]+", "_", item) for item in items]
    return ITEM + ITEM.join(items) + BREAK * text.count("\n")


def fold_lists(text: str) -> str:
    """Fold every printed list, tuple and array in the text, and the line breaks within quoted numbers."""
    if "(" in text or "{" in text:
        text = _TUPLE.sub(r"[\1]", _SCALAR.sub(r"\1", text))
    if "[" in text:
        text = _LIST.sub(_folded, text)
    return _QUOTED.sub(lambda found: found[0].replace("\n", BREAK + " "), text) if '"' in text else text


def _is_bare_list(cell: str) -> bool:
    """Whether the cell has three or more numbers without brackets, and is not one number with thousands separators."""
    if len(cell) < 5 or not _BARE.fullmatch(cell):
        return False
    return cell.count(".") > 1 or not re.search(r"[,;|]| \d{3}\b", cell) or cell.count(", ") > 1


def is_list(cell: str) -> bool:
    return cell.startswith(ITEM) or _is_bare_list(cell)


def items_of(cell: str) -> list[str]:
    """The items of a folded or bare list. Any other cell is one item, and an empty cell has none."""
    if cell.startswith(ITEM):
        return cell[1:].split(ITEM) if cell != ITEM else []
    return re.findall(r"[^\s,;|]+", cell)


def quote_cell(cell: str) -> str:
    """Quote a cell for a message, unfolded and shortened."""
    return repr((f"[{', '.join(items_of(cell))}]" if cell.startswith(ITEM) else cell)[:40])
