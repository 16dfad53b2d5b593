"""Timestamps: which column holds them, how they are written, and their conversion to seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timezone
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from robofot.data.layout import PER_SECOND
from robofot.data.trajectory import Array
from robofot.errors import DataError
from robofot.io.columns.channels import channels_of, named_by_option
from robofot.io.columns.names import FRACTIONS, SECONDS, TIME_UNIT_NAMES, TIME_UNITS, Role, meaning_of, time_key
from robofot.io.columns.raw import Raw, Use
from robofot.io.columns.roles import is_timestamp
from robofot.io.columns.values import MISSING_ABOVE, is_number, is_value, quote_cell
from robofot.io.options import ReadOptions

MAX_CERTAIN_STEP = 0.9  # a longer time step with no stated unit may be in milliseconds
_DEFAULT_RATE = 100.0  # Hz, where neither the file nor the user gives a rate
_MIN_RISING_SHARE = 0.7  # of the steps of a column that is taken for the time
_MAX_CANDIDATES = 20  # time columns that are tried
_UNRANKED = 99  # the rank of a name that only mentions time, such as `camera_stamp`
_DATE = re.compile(r"(?:(\d{4})[-/](\d\d)[-/](\d\d)[T /])?(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?(Z|[-+]\d\d:?\d\d)?")


def _date_seconds(found: re.Match[str]) -> tuple[int, float]:
    """A date or a time of day as (seconds up to its minute, seconds within it), kept apart for precision."""
    year, month, day, hours, minutes, seconds, zone = found.groups()
    whole = int(hours or 0) * 3600 + int(minutes) * 60
    if year:
        whole += int(datetime(int(year), int(month), int(day), tzinfo=timezone.utc).timestamp())
    if zone and zone != "Z":
        offset = int(zone[1:3]) * 3600 + int(zone[-2:]) * 60
        whole -= offset if zone[0] == "+" else -offset
    return whole, float(seconds.replace(",", "."))


def parse_times(
    place: str, cells: Sequence[str], lines: Sequence[int], neighbours: Sequence[str] = ()
) -> tuple[Array, str | None]:
    """Parse numbers, dates or times of day. Also returns the unit, if the form implies one.

    `neighbours` are other cells of the file, which show whether it uses a decimal point.
    """
    if all(cell.isdecimal() and len(cell) < 25 for cell in cells):
        # Nanoseconds since 1970 have more digits than a float.
        first = int(cells[0]) if int(cells[0]) > 2**53 else 0
        return np.array([int(cell) - first for cell in cells], dtype=float), "ns" if first else None
    joined = "".join(cells)
    if "_" not in joined and "n" not in joined:  # Python reads 1_0 as 10; nan and inf are handled below
        with suppress(ValueError):
            return np.array(cells, dtype=float), None
    has_points = any("." in cell and is_number(cell) for cell in neighbours)
    are_dates = _DATE.fullmatch(cells[0]) is not None
    values: list[float] = []
    origin = None
    for cell, line in zip(cells, lines, strict=True):
        try:
            found = _DATE.fullmatch(cell) if are_dates else None
            if found:
                whole, seconds = _date_seconds(found)
                origin = whole if origin is None else origin
                values.append(whole - origin + seconds)
            elif is_number(cell) and not are_dates and not ("," in cell and has_points):
                values.append(float(cell.replace(",", ".")))
            elif is_value(cell) and not is_number(cell):
                values.append(np.nan)
            else:
                raise ValueError
        except ValueError:
            raise DataError(
                f"{place}, line {line}: the time {quote_cell(cell)} is unreadable or ambiguous. Write plain numbers "
                "with no thousands separator, or dates like 2024-05-31 14:02:07.25; start other lines with #. "
                "`time` chooses another column."
            ) from None
    return np.array(values), "s" if are_dates else None


def median_step(time: Array) -> float:
    """The median of the positive time steps. `np.median` takes five times as long on a short recording."""
    steps = time[1:] - time[:-1]
    steps = np.sort(steps[steps > 0])
    return float(steps[len(steps) // 2] + steps[(len(steps) - 1) // 2]) / 2 if len(steps) else 0.0


def _guess_unit(time: Array) -> tuple[str, bool]:
    """The unit that gives a plausible sample rate for a robot, and whether that guess is certain."""
    step = median_step(time)
    for unit, scale in PER_SECOND.items():
        if 1e9 * scale < abs(time[0]) < 4e9 * scale and 1e-5 < step / scale < 10:  # a date between 2001 and 2096
            return unit, unit == "s"
    if step < 2:
        return "s", step < MAX_CERTAIN_STEP
    if 0 <= time[0] < time[-1] < 100 and np.diff(time).max() >= 2 * np.diff(time).min():
        return "s", False  # unevenly timed waypoints, which in milliseconds would last under 0.1 s
    for unit in ("ms", "us"):
        if step < MAX_CERTAIN_STEP * PER_SECOND[unit]:
            return unit, False
    return "ns", False


def join_fraction(whole: Array, fraction: Array, per_second: float = 1e9) -> Array | None:
    """Join columns such as `sec` and `nanosec`, counting from the first whole second. None if they are no such pair."""
    known = np.isfinite(whole) & np.isfinite(fraction)
    if not known.any() or (whole[known] % 1).any() or not (np.abs(fraction[known]) < per_second).all():
        return None
    return whole - whole[known][0] + fraction / per_second


class _Candidate(NamedTuple):
    rank: int  # lower for a name that means time more plainly
    column: int
    fraction_column: int | None


class _Timestamps(NamedTuple):
    time: Array
    unit: str | None
    column: int
    fraction_column: int | None = None

    @property
    def rises(self) -> bool:
        known = self.time[np.isfinite(self.time)]
        return bool(np.count_nonzero(known[1:] > known[:-1]) > _MIN_RISING_SHARE * max(len(known) - 1, 0))


@lru_cache(maxsize=64)
def _candidates(names: tuple[str, ...]) -> list[_Candidate]:
    """The columns that are named for time, best first."""
    times = {index: meaning.words for index, meaning in enumerate(map(meaning_of, names)) if meaning.role == Role.TIME}
    fractions = {words[:-1]: index for index, words in times.items() if words and words[-1] in FRACTIONS}
    found = []
    for index, words in times.items():
        is_seconds = not words or words[-1] in (*SECONDS, "s")
        key = time_key(names[index])
        found.append(_Candidate(key[0] if key else _UNRANKED, index, fractions.get(words[:-1]) if is_seconds else None))
    paired = {candidate.fraction_column for candidate in found[:_MAX_CANDIDATES]}
    return sorted(candidate for candidate in found if candidate.column not in paired)[:_MAX_CANDIDATES]


def _read(raw: Raw, names: Sequence[str], candidate: _Candidate) -> _Timestamps:
    _, column, fraction_column = candidate
    read = raw.read_time or (lambda column: (raw.column(column), None))
    time, unit = read(column)
    if fraction_column is not None and not unit:
        per_second = FRACTIONS[meaning_of(names[fraction_column]).words[-1]]
        joined = join_fraction(time, read(fraction_column)[0], per_second)
        if joined is not None:
            return _Timestamps(joined, "s", column, fraction_column)
    last_word = "".join(meaning_of(names[column]).words[-1:])
    return _Timestamps(time, unit or TIME_UNITS.get(last_word), column)


def _best(raw: Raw, names: Sequence[str]) -> _Timestamps | None:
    """The best-named column that rises. If none rises, a plainly named one is kept so that its fault is reported."""
    fallbacks: list[_Timestamps | DataError] = []
    for candidate in _candidates(tuple(names)):
        try:
            found = _read(raw, names, candidate)
        except DataError as error:
            if candidate.rank < _UNRANKED:
                fallbacks.append(error)
            continue
        if found.rises:
            return found
        if candidate.rank < _UNRANKED or found.time[-1] > found.time[0]:
            fallbacks.append(found)
    fallback = fallbacks[0] if fallbacks else None
    if isinstance(fallback, DataError):
        raise fallback
    return fallback


def find_timestamps(raw: Raw, names: Sequence[str]) -> None:
    """Set the time fields of `raw`, if one of its columns holds the timestamps."""
    try:
        found = _best(raw, names)
    except DataError as error:
        raw.time_error = error
        return
    if found:
        raw.time, raw.time_unit, raw.time_column, raw.fraction_column = found


def time_by_values(raw: Raw, names: Sequence[str], unknown: Sequence[int]) -> None:
    """Take a column of no known role for the time if it rises evenly, and comes first or is named like `t_rel`."""
    for column in unknown:
        if raw.present is None and (column == 0 or meaning_of(names[column]).words[:1] == ("t",)):
            with suppress(DataError):
                found = _read(raw, names, _Candidate(_UNRANKED, column, None))
                if is_timestamp(found.time) and (np.diff(found.time) != 1).any():
                    raw.time, raw.time_unit, raw.time_column, _ = found
                    text = f"{names[column]} only rises, so it was read as the time; `time` chooses another, or none."
                    raw.notes.append(("time", text))
                    return


def apply_time_option(raw: Raw, names: Sequence[str] | None, term: str | int) -> None:
    """Replace the timestamps that the reader found by the channel that the user named, or by none."""
    raw.time = raw.time_unit = raw.time_column = raw.fraction_column = raw.time_error = None
    raw.notes[:] = [note for note in raw.notes if note[0] != "time"]
    raw.uses = [replace(use, read=False) if use.role == Role.TIME else use for use in raw.uses]
    if str(term).casefold() == "none":
        return
    channel, *others = named_by_option("time", [term], channels_of(raw, names), raw.place)
    if others:
        raise DataError(f"{raw.place}: `time` names {len(others) + 1} columns. Name one, like --time '{channel}'.")
    dated = [item.read_time for item in raw.fields if item.path == channel.name and item.read_time]
    if channel.column is not None and raw.read_time:
        raw.time, unit = raw.read_time(channel.column)
    else:
        raw.time, unit = dated[0]() if dated else (channel.read(), None)
    label = raw.labels[channel.column] if raw.labels and channel.column is not None else channel.name
    raw.time_unit, raw.time_column = unit or TIME_UNITS.get("".join(meaning_of(label).words[-1:])), channel.column
    raw.uses = [Use(use.name, Role.TIME, True) if use.name == channel.name else use for use in raw.uses]


def to_seconds(raw: Raw, rows: np.ndarray, options: ReadOptions) -> Array:
    """The times of the `rows` in seconds from the first, with NaN where one is missing. Assumptions are noted."""
    if raw.time_error:
        raise raw.time_error
    if raw.time is None:
        rate = options.rate or raw.rate or _DEFAULT_RATE
        if not options.rate:
            raw.notes.append(("rate", f"there are no times, so a rate of {rate:g} Hz was assumed; `rate` sets it."))
        return np.arange(len(rows)) / rate
    time = np.asarray(raw.time, dtype=float)[rows]
    time = np.where(np.abs(time) < MISSING_ABOVE, time, np.nan)
    known = time[np.isfinite(time)]
    if not len(known):
        return time
    if options.rate and len(np.unique(known)) < len(known) / 2:
        raw.notes.append(("rate", f"most of its times repeat, so `rate` ({options.rate:g} Hz) was used instead."))
        return np.arange(len(rows)) / options.rate
    unit = options.time_unit or raw.time_unit
    if unit is None:
        unit, is_certain = _guess_unit(known)
        if not is_certain:
            raw.notes.append(("time unit", f"the time was read as {TIME_UNIT_NAMES[unit]}; `time_unit` sets it."))
    if raw.labels and raw.time_column is not None:
        raw.layout = replace(raw.layout, time_label=raw.labels[raw.time_column], time_unit=unit)
    return (time - known[0]) / PER_SECOND[unit]
