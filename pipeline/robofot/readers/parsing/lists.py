"""Lists within a cell, as Python, NumPy and ROS print them.

They are folded before a line is split, so that their commas, spaces and line breaks part no cells.
"""

import re

from robofot.readers.parsing.numerals import NUMERAL, is_value

ITEM, BREAK = "\ue000", "\ue001"  # before each item of a folded list, and for each line break that it had
_SCALAR = re.compile(r"\b(?:np|numpy)\.(?:float|int)\d+\(([^()\n]{1,40})\)")
_ELEMENT = rf"(?:{NUMERAL}|u?'[^'\n]{{0,80}}')"
_TUPLE = re.compile(rf"(?<![\w)])[({{](\s*{_ELEMENT}\s*,(?:\s*{_ELEMENT}\s*,)*(?:\s*{_ELEMENT})?\s*)[)}}]")
_LIST = re.compile(
    r"(?P<call>\b(?:np\.)?(?:array|tensor|matrix|Array)\((?:'\w', ?)?)?(?:\bp(?=\[))?"
    r"(?P<items>\[[^\[\]]*(?:\[[^\[\]]*\][^\[\]]*)*\])(?(call)[^()\n]{0,80}\))"
)
_QUOTED = re.compile(r'"[^"\n]*"|"[-+.\deE ,;\t\n]*"')  # only numbers may run over several lines
_WORD = re.compile(r"""u?'([^']*)'|"+([^"]*)"+|([^\s,;'"\[\]]+)""")
_BARE = re.compile(rf"{NUMERAL}(?:(?: *[,;|] *| +){NUMERAL}){{2,}}[,;]?")


def _folded(found: re.Match[str]) -> str:
    text = found["items"]
    quoted = "'" in text or '"' in text
    items = ["".join(parts) for parts in _WORD.findall(text)] if quoted else re.findall(r"[^\s,;\[\]]+", text)
    glued = found.start() and (found.string[found.start() - 1].isalnum() or found.string[found.start() - 1] in "_]")
    if glued or (len(items) == 1 and not quoted and not (is_value(items[0]) and items[0] != "-")):
        return found[0]  # position[0], or a unit
    before = found.string[max(found.start() - 2, 0) : found.start()]
    if len(items) == 1 and items[0].isdigit() and before[:1].isalpha() and before[1:] == " ":
        return found[0]  # joint [0]
    body = ITEM + ITEM.join(re.sub(r"[\s,;|]+", "_", item) for item in items) if quoted else ITEM + ITEM.join(items)
    return body + BREAK * text.count("\n")


def fold_lists(text: str) -> str:
    if "(" in text or "{" in text:
        text = _TUPLE.sub(r"[\1]", _SCALAR.sub(r"\1", text))
    if "[" in text:
        text = _LIST.sub(_folded, text)
    return _QUOTED.sub(lambda found: found[0].replace("\n", BREAK + " "), text) if '"' in text else text


def is_bare_list(cell: str) -> bool:
    """Three or more numbers with no brackets. Without a decimal point, commas may part thousands or decimals."""
    if len(cell) < 5 or not _BARE.fullmatch(cell):
        return False
    return cell.count(".") > 1 or not re.search(r"[,;|]| \d{3}\b", cell) or cell.count(", ") > 1


def is_list(cell: str) -> bool:
    return cell.startswith(ITEM) or is_bare_list(cell)


def items_of(cell: str) -> list[str]:
    """A list's items. Anything else is one item, and an empty cell none."""
    if cell.startswith(ITEM):
        return cell[1:].split(ITEM) if cell != ITEM else []
    return re.findall(r"[^\s,;|]+", cell)


def shown(cell: str) -> str:
    """A cell for a message."""
    return repr((f"[{', '.join(items_of(cell))}]" if cell.startswith(ITEM) else cell)[:40])
