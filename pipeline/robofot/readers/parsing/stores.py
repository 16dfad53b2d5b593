"""What a file of arrays holds, before any of it is read."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import numpy as np

from robofot.readers.parsing.fields import Keys
from robofot.readers.parsing.limits import MAX_COLUMNS, check_shape
from robofot.readers.parsing.meanings import Meaning, meaning_of

NAME_KEYS = re.compile(r"(?i)(joint|dof|motor|column|state|qpos)?[_ ]?(names?|labels|order)|columns|joints|header")
_RATE_KEYS = {"fps", "rate", "hz", "frequency", "freq", "fs", "control_freq", "sample_rate", "sampling_rate"}
_STEP_KEYS = {"dt", "ts", "timestep", "time_step", "sample_time", "control_dt"}
WIDEST = 512  # columns of an array of joints


def is_setting(key: str) -> bool:
    return key.casefold() in _RATE_KEYS | _STEP_KEYS


@dataclass(frozen=True, eq=False)
class Stored:
    """An array of numbers that has not been read yet."""

    keys: Keys
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]

    @property
    def meaning(self) -> Meaning:
        return meaning_of("/".join(self.keys))

    def part(self, rows: Any, shape: tuple[int, ...]) -> "Stored":
        return Stored(self.keys, shape, lambda: self.read()[rows])

    def side_by_side(self) -> "Stored":
        shape = self.shape[0], prod(self.shape[1:])
        return Stored(self.keys, shape, lambda: self.read().reshape(shape))

    def turned(self) -> "Stored":
        return Stored(self.keys, self.shape[::-1], lambda: self.read().T)


@dataclass(eq=False)
class Store:
    """What a file holds: arrays of numbers, lists of names, and single numbers, each by its keys."""

    place: str
    arrays: list[Stored] = field(default_factory=list)
    names: dict[Keys, list[str]] = field(default_factory=dict)
    facts: dict[Keys, float] = field(default_factory=dict)
    notes: list[tuple[str, str]] = field(default_factory=list)

    def add(self, keys: Keys, shape: Sequence[int], read: Callable[[], np.ndarray]) -> None:
        """Dimensions of 1 are dropped. Pictures and their like are passed over."""
        kept = tuple(size for size in shape if size != 1)

        def checked() -> np.ndarray:
            check_shape(f"{self.place}: {'/'.join(keys)}", kept)
            return np.reshape(read(), kept)

        if not kept and keys and is_setting(keys[-1]):
            self.facts[keys] = float(checked())
        elif 0 < len(kept) <= 3 and all(kept):
            self.arrays.append(Stored(keys, kept, checked))

    def add_typed(self, keys: Keys, shape: Sequence[int], dtype: np.dtype, read: Callable[[], np.ndarray]) -> None:
        """Numbers, names, or records whose parts are either."""
        for part in dtype.names or ():
            inner = dtype[part]
            self.add_typed((*keys, part), (*shape, *inner.shape), inner.base, partial(lambda key: read()[key], part))
        if dtype.kind in "fiub":
            self.add(keys, shape, read)
        elif dtype.kind in "SUO" and keys and NAME_KEYS.fullmatch(keys[-1]) and 0 < prod(shape) <= MAX_COLUMNS:
            self.add_names(keys, read().ravel().tolist())

    def add_attributes(self, keys: Keys, attributes: Any) -> None:
        for key, value in attributes.items() if isinstance(attributes, dict) else ():
            if isinstance(value, list):
                self.add_names((*keys, key), value)
            elif isinstance(value, int | float) and is_setting(key) and abs(value) < 1e9:
                self.facts.update({(*keys, key): value})

    def add_names(self, keys: Keys, names: Sequence[Any]) -> None:
        if keys and NAME_KEYS.fullmatch(keys[-1]):
            self.names[keys] = [it.decode("utf-8", "replace") if isinstance(it, bytes) else str(it) for it in names]

    def near(self, known: Mapping[Keys, Any], keys: Keys) -> Iterator[tuple[Keys, Any]]:
        """Those that lie with `keys` or above first."""
        above = [item for item in known.items() if item[0][:-1] == keys[: len(item[0]) - 1]]
        yield from sorted(above, key=lambda item: -len(item[0]))
        yield from known.items() if len(known) < 20 else ()

    def rate(self, keys: Keys) -> float | None:
        for at, value in self.near(self.facts, keys):
            if 1e-6 < value < 1e6:
                return float(value if at[-1].casefold() in _RATE_KEYS else 1 / value)
        return None
