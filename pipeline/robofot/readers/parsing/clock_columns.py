"""Which of a recording's columns is its clock."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from robofot.curves.trajectory import Array
from robofot.errors import DataError
from robofot.readers.parsing import vocabulary as say
from robofot.readers.parsing.clocks import UNIT_NAMES, time_key
from robofot.readers.parsing.meanings import Role, meaning_of
from robofot.readers.parsing.raw import Raw

_UNRANKED = 99
_MOST_CLOCKS = 20


@lru_cache(maxsize=64)
def _candidates(names: tuple[str, ...]) -> list[tuple[int, int, int | None]]:
    """Each time column's rank and place, and the column with its fractions of a second."""
    times = {at: meaning.words for at, name in enumerate(names) if (meaning := meaning_of(name)).role == Role.TIME}
    fractions = {words[:-1]: at for at, words in times.items() if words and words[-1] in say.FRACTIONS}
    found = []
    for at, words in times.items():
        stem = words[:-1] if words and words[-1] in (*say.SECONDS, "s") else words
        partner = fractions.get(stem) if stem != words or not stem else None
        key = time_key(names[at])
        found.append((key[0] if key else _UNRANKED, at, partner))
    return sorted(found, key=lambda item: item[:2])[:_MOST_CLOCKS]


def whole_and_fraction(whole: Array, fraction: Array, per_second: float = 1e9) -> Array | None:
    """Seconds from the first whole one, or None if the two columns are no such pair."""
    known = np.isfinite(whole) & np.isfinite(fraction)
    if not known.any() or (whole[known] % 1).any() or not (np.abs(fraction[known]) < per_second).all():
        return None
    return whole - whole[known][0] + fraction / per_second


def _clocks(raw: Raw, names: Sequence[str]) -> Iterator[tuple[int, int, Array | DataError, str | None]]:
    read = raw.read_time or (lambda column: (raw.take([column])[:, 0], None))
    for rank, column, partner in _candidates(tuple(names)):
        try:
            time, unit = read(column)
            if partner is not None and not unit:
                per_second = say.FRACTIONS[meaning_of(names[partner]).words[-1]]
                if (joined := whole_and_fraction(time, read(partner)[0], per_second)) is not None:
                    time, unit = joined, "s"
        except DataError as error:
            yield rank, column, error, None
            continue
        stated = (UNIT_NAMES.get(word) for word in meaning_of(names[column]).words[-1:])
        yield rank, column, time, unit or next(stated, None)


def _advances(time: Array) -> bool:
    steps = np.diff(time[np.abs(time) < 1e300])
    return bool(len(steps) and np.mean(steps > 0) > 0.7)


def find_clock(raw: Raw, names: Sequence[str]) -> None:
    """Take the most plainly named clock that advances. If none does, a plainly named one stays, to be reported."""
    chosen = None
    for rank, column, time, unit in _clocks(raw, names):
        if not isinstance(time, DataError) and _advances(time):
            chosen = column, time, unit
            break
        if chosen is None and (rank < _UNRANKED or (not isinstance(time, DataError) and time[-1] > time[0])):
            chosen = column, time, unit
    if chosen:
        if isinstance(chosen[1], DataError):
            raise chosen[1]
        raw.time_column, raw.time, raw.time_unit = chosen[0], chosen[1], chosen[2]
