"""Which of a recording's columns is its clock."""

from collections.abc import Sequence
from dataclasses import dataclass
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
    alone = [item for item in found if item[1] not in {partner for *_, partner in found[:_MOST_CLOCKS]}]
    return sorted(alone, key=lambda item: item[:2])[:_MOST_CLOCKS]


def whole_and_fraction(whole: Array, fraction: Array, per_second: float = 1e9) -> Array | None:
    """Seconds from the first whole one, or None if the two columns are no such pair."""
    known = np.isfinite(whole) & np.isfinite(fraction)
    if not known.any() or (whole[known] % 1).any() or not (np.abs(fraction[known]) < per_second).all():
        return None
    return whole - whole[known][0] + fraction / per_second


@dataclass(frozen=True)
class _Clock:
    time: Array
    unit: str | None
    column: int
    fraction_column: int | None = None

    @property
    def advances(self) -> bool:
        known = self.time[np.isfinite(self.time)]
        return bool(np.count_nonzero(known[1:] > known[:-1]) > 0.7 * max(len(known) - 1, 0))


def _read_clock(raw: Raw, names: Sequence[str], column: int, partner: int | None) -> _Clock:
    read = raw.read_time or (lambda column: (raw.take([column])[:, 0], None))
    time, unit = read(column)
    if partner is not None and not unit:
        per_second = say.FRACTIONS[meaning_of(names[partner]).words[-1]]
        if (joined := whole_and_fraction(time, read(partner)[0], per_second)) is not None:
            return _Clock(joined, "s", column, partner)
    return _Clock(time, unit or UNIT_NAMES.get("".join(meaning_of(names[column]).words[-1:])), column)


def _best_clock(raw: Raw, names: Sequence[str]) -> _Clock | DataError | None:
    """The most plainly named one that advances. If none does, a plainly named one stays, to be reported."""
    fallbacks: list[_Clock | DataError] = []
    for rank, column, partner in _candidates(tuple(names)):
        try:
            clock = _read_clock(raw, names, column, partner)
        except DataError as error:
            fallbacks += [error] if rank < _UNRANKED else []
            continue
        if clock.advances:
            return clock
        if rank < _UNRANKED or clock.time[-1] > clock.time[0]:
            fallbacks.append(clock)
    return fallbacks[0] if fallbacks else None


def find_clock(raw: Raw, names: Sequence[str]) -> None:
    """Give `raw` its times, if one of its columns has them."""
    if isinstance(clock := _best_clock(raw, names), DataError):
        raise clock
    if clock:
        raw.time, raw.time_unit = clock.time, clock.unit
        raw.time_column, raw.fraction_column = clock.column, clock.fraction_column
