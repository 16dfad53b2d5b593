"""Time stamps: which column holds them, how they are written, and in what unit."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timezone

import numpy as np

from robofot.curves.layout import PER_SECOND
from robofot.curves.trajectory import Array
from robofot.errors import DataError
from robofot.readers.parsing.lists import shown
from robofot.readers.parsing.numerals import is_number, is_value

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
