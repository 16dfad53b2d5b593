"""How numbers, and missing ones, are written.

Lists within a cell, as Python, NumPy and ROS print them.

They are folded before a line is split, so that their commas, spaces and line breaks part no cells.

Time stamps: which column holds them, how they are written, and in what unit.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timezone

import numpy as np

from robofot.data.layout import PER_SECOND
from robofot.data.trajectory import Array
from robofot.errors import DataError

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


UNIT_WORDS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
UNIT_NAMES = {
    **{unit: unit for unit in PER_SECOND},
    **{word: unit for unit, word in UNIT_WORDS.items()},
    "sec": "s",
    "secs": "s",
    "msec": "ms",
    "millis": "ms",
    "µs": "us",
    "μs": "us",
    "usec": "us",
    "nsec": "ns",
}
_TIME_WORDS = (
    "time",
    "timestamp",
    "t",
    "stamp",
    "times",
    "timestamps",
    "elapsed",
    "elapsedtime",
    "timefromstart",
    "datetime",
    "rostime",
    "simtime",
    "",
)
_CLOCK = re.compile(r"(?:(\d{4})[-/](\d\d)[-/](\d\d)[T /])?(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?(Z|[-+]\d\d:?\d\d)?")


def time_key(name: str) -> tuple[int, str | None] | None:
    """For a name that means time, its rank among such names and the unit that it states."""
    words = re.findall(r"[^\W_]+", name.casefold())
    unit = UNIT_NAMES.get(words[-1]) if words and name.casefold() != "s" else None
    stem = "".join(words[:-1] if unit else words)
    if stem in _TIME_WORDS and (stem or unit):
        return _TIME_WORDS.index(stem), unit
    return None


def _clock_seconds(found: re.Match[str]) -> tuple[int, float]:
    year, month, day, hours, minutes, seconds, zone = found.groups()
    whole = int(hours or 0) * 3600 + int(minutes) * 60
    if year:
        whole += int(datetime(int(year), int(month), int(day), tzinfo=timezone.utc).timestamp())
    if zone and zone != "Z":
        whole -= int(zone[0] + "1") * (int(zone[1:3]) * 3600 + int(zone[-2:]) * 60)
    return whole, float(seconds.replace(",", "."))


def parse_times(
    place: str, cells: Sequence[str], lines: Sequence[int], neighbours: Sequence[str] = ()
) -> tuple[Array, str | None]:
    """Numbers, or dates and times of day, which are in seconds. `neighbours` show the decimal mark."""
    if all(cell.isdecimal() and len(cell) < 25 for cell in cells):
        # Nanoseconds since 1970 have more digits than a float.
        first = int(cells[0]) if int(cells[0]) > 2**53 else 0
        return np.array([int(cell) - first for cell in cells], dtype=float), "ns" if first else None
    if "_" not in (joined := "".join(cells)) and "n" not in joined:
        with suppress(ValueError):
            return np.array(cells, dtype=float), None
    has_points = any("." in cell and is_number(cell) for cell in neighbours)
    clocks = _CLOCK.fullmatch(cells[0]) is not None
    values: list[float] = []
    origin = None
    for cell, line in zip(cells, lines, strict=True):
        try:
            if clocks and (found := _CLOCK.fullmatch(cell)):
                whole, seconds = _clock_seconds(found)
                origin = whole if origin is None else origin
                values.append(whole - origin + seconds)
            elif is_number(cell) and not clocks and not ("," in cell and has_points):
                values.append(float(cell.replace(",", ".")))
            elif is_value(cell) and not is_number(cell):
                values.append(np.nan)
            else:
                raise ValueError
        except ValueError:
            raise DataError(
                f"{place}, line {line}: the time {shown(cell)} is unreadable or ambiguous. Write plain numbers "
                "with no thousands separator, or dates like 2024-05-31 14:02:07.25; start other lines with #."
            ) from None
    return np.array(values), "s" if clocks else None


def usual_step(time: Array) -> float:
    """The median of the steps forward. NumPy's own takes five times as long on a short recording."""
    steps = time[1:] - time[:-1]
    steps = np.sort(steps[steps > 0])
    return float(steps[len(steps) // 2] + steps[(len(steps) - 1) // 2]) / 2 if len(steps) else 0.0


def guess_unit(time: Array) -> tuple[str, bool]:
    """The unit under which a robot could have been sampled so, and whether that is beyond doubt."""
    step = usual_step(time)
    for unit, scale in PER_SECOND.items():
        if 1e9 * scale < abs(time[0]) < 4e9 * scale and 1e-5 < step / scale < 10:  # a date between 2001 and 2096
            return unit, unit == "s"
    if step < 2:
        return "s", step < 0.9
    if 0 <= time[0] < time[-1] < 100 and np.diff(time).max() >= 2 * np.diff(time).min():
        return "s", False  # waypoints; in milliseconds, all would be over at once
    return ("ms" if step < 900 else "us" if step < 9e5 else "ns"), False
